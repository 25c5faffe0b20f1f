"""The parts of a run's report, one module a subject."""
