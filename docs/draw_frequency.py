"""Draw the README's picture from two runs of `diesel-island`: python docs/draw_frequency.py. Needs the extra `test`."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import hil_rig

QUICK_MS, SLOW_MS = 5, 500
LOSS_S, BREAKER_MS, UF2_HZ = 1.0, 50, 56.5
BLUE, RED, GREY = "#0b62a4", "#b3261e", "#55606e"


def island(round_trip_ms):
    """The time since the loss in ms and the frequency, for as long as a set runs; and the latency budget."""
    with tempfile.TemporaryDirectory() as folder:
        run = hil_rig.run("diesel-island", assume_latency_ms=round_trip_ms, out=Path(folder) / "run")
        trace = run.trace.query("frequency_hz > 0")
        return 1e3 * (trace.time_s - LOSS_S), trace.frequency_hz, run.summary["budget_ms"]


quick_ms, quick_hz, budget_ms = island(QUICK_MS)
slow_ms, slow_hz, _ = island(SLOW_MS)
trip = slow_ms.iloc[-1], slow_hz.iloc[-1]
last_ms = budget_ms + BREAKER_MS

figure, axes = plt.subplots(figsize=(9, 2.9), dpi=100, layout="constrained")
axes.axhspan(50, UF2_HZ, color="#fbe9e7")
axes.annotate(
    f"The loads must be off by here:\n{budget_ms:.0f} ms for the controller, and {BREAKER_MS} ms for the breakers",
    (last_ms, np.interp(last_ms, slow_ms, slow_hz)),
    (430, 57.3),
    color=GREY,
    arrowprops={"arrowstyle": "->", "color": GREY, "relpos": (0, 0.3), "shrinkB": 4},
)
axes.plot(slow_ms, slow_hz, color=RED, linewidth=2.2)
axes.plot(quick_ms, quick_hz, color=BLUE, linewidth=2.2)
axes.plot(*trip, "X", color=RED, markersize=11)
axes.text(-85, 60.3, "35% of the generation is lost at 0 ms", color=GREY)
axes.text(560, 60.3, f"Controller answers in {QUICK_MS} ms: PASS", color=BLUE, weight="bold")
axes.text(trip[0] + 25, trip[1] - 0.1, f"In {SLOW_MS} ms: FAIL, a blackout", color=RED, weight="bold")
axes.text(1490, UF2_HZ - 0.5, f"IEEE 1547: trip after 160 ms under {UF2_HZ} Hz", color=RED, ha="right")
axes.set(xlim=(-100, 1500), ylim=(54.1, 60.8), xlabel="Time since the loss (ms)", ylabel="Frequency (Hz)")
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("frequency.png"))
