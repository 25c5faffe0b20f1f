"""OpenDSS itself: an engine's context, and the commands that it is given."""
