"""What the loop can run against: OpenDSS, another simulator, or a record."""
