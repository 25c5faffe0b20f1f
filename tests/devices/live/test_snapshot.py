"""The shared memory of the points."""

import subprocess
import sys

import numpy as np

from hil_rig.devices.live.snapshot import PointSnapshot, SharedSnapshot

POINTS, WRITES = 20_000, 3000
WRITER = f"""
import sys, numpy as np
from hil_rig.devices.live.snapshot import SharedSnapshot, PointSnapshot
shared = SharedSnapshot({POINTS}, sys.argv[1])
for step in range(1, {WRITES}):
    shared.write(PointSnapshot(step, step, 0, (0,) * 4, np.full({POINTS}, float(step))))
"""


def test_a_reader_never_sees_two_steps_mixed():
    shared, steps = SharedSnapshot(POINTS), set()
    shared.write(PointSnapshot(0, 0, 0, (0,) * 4, np.zeros(POINTS)))
    with subprocess.Popen([sys.executable, "-c", WRITER, shared.name]) as writer:
        while writer.poll() is None:
            snapshot = shared.read()
            assert (snapshot.values == snapshot.step).all()
            steps.add(snapshot.step)
    shared.unlink()
    assert (shared.read().step, len(steps) > 2) == (WRITES - 1, True)
