"""The work behind `import`. It is loaded only when that command runs."""
