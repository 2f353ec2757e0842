"""The processes of a node: the first worker, and the further workers and the projector that it starts."""
