"""Instantaneous samples: `detect` tells them from RMS, and `meter`, which loads numba, measures them."""
