"""Our simulator: a quasi-static or a dynamic island on an OpenDSS feeder."""
