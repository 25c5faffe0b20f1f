"""The plant: bundled feeders, and the only code that talks to OpenDSS."""
