"""Running projections: following the log, writing batches, rebuilding and comparing."""
