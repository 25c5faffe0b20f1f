"""The wire between a plant and its controller."""
