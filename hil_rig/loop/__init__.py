"""The iteration, its timeline and its judge, whatever the plant."""
