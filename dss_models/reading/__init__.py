"""A user's model as files, or as a live circuit, read into commands that are safe to run."""
