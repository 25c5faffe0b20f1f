"""The user's feeder, solved by OpenDSS."""
