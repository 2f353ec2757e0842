"""The PostgreSQL server that `serve` runs when it is given no other."""
