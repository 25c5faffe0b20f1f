"""The judge: measurements and decisions in, checks and diagnostics out."""
