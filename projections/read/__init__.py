"""Reading the built-in projections' tables."""
