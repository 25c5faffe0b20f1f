"""Power flows of a feeder with customers on it."""
