"""The controller's process and its supervisor. It knows nothing of plants."""
