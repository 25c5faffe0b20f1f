"""The files that `tables.trace` reads, one module a format, and the choice among their channels."""
