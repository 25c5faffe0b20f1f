"""The island on diesel sets and grid-forming inverters, stepped in time over the OpenDSS network."""
