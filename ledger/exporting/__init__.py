"""History as CSV, as OCSF and as sentences."""
