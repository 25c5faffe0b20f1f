"""The ways of running a plant against a controller."""
