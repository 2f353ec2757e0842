"""What a running node does, apart from speaking HTTP."""
