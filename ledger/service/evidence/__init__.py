"""Evidence: an answer, the entries behind it and their proofs, in one signed file."""
