"""The steps by which `compliance.trace` judges a recording."""
