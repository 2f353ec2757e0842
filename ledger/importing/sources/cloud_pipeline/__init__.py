"""EPAM Cloud Pipeline."""
