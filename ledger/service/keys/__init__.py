"""The signing key: which one a node signs with, how it is rotated, and how the next one reaches each node."""
