"""The record of a run: one SQLite file, its summary and its exports."""
