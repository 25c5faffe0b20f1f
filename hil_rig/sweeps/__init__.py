"""A run for each combination of settings, and the search for the last value that passes."""
