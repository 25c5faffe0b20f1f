"""Installed under Wine as `sitecustomize`: the time of day moves in ticks, as it does on Windows.

Wine's has no ticks, and Dask would wait for ever to read the same time twice.
"""

import time
from functools import partial

TICK_S = 1 / 64

# A plain function would become a method of each class that keeps `time.time`.
time.time = partial(lambda fine: fine() // TICK_S * TICK_S, time.time)
