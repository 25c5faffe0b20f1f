"""What is joined to what: buses, phases, islands and connection points."""
