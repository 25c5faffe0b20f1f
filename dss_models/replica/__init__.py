"""A controller's own copy of the network."""
