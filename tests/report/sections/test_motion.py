import numpy as np
import pytest

from hil_rig.judge.trajectory import Trajectory
from hil_rig.record.motion import unpacked
from hil_rig.record.reader import Record
from hil_rig.report.sections.motion import motion


def test_the_charts_show_the_event_its_marks_and_the_budgets_edge(run):
    units = [
        {"name": name, "kind": "diesel", "bus": "b0", "kva": kva}
        for name, kva in (("<b>", 3900), ("g2", 2100))
    ]
    done = run("diesel-island", source=units, assume_latency_ms=100, customers=100)
    with Record(done.folder) as record:
        frequency, voltage, power = (chart.as_plotly() for chart in motion(record))
    lowest = {trace["name"].split(",")[0]: np.nanmin(trace["y"]) for trace in frequency["data"]}
    assert lowest["&lt;b&gt;"] == pytest.approx(done.summary["frequency_hz"]["min"], abs=0.005)
    assert lowest["at the budget"] == pytest.approx(56.5, abs=0.1)
    upright = [shape["x0"] for shape in frequency["layout"]["shapes"] if shape.get("yref") == "paper"]
    assert upright == pytest.approx([0, 0.1, 0.15])
    assert np.nanmin(voltage["data"][0]["y"]) == pytest.approx(done.summary["sag_pu"], abs=0.001)
    assert [trace["y"][-1] for trace in power["data"]] == pytest.approx(
        [done.iterations.source_kw[0], 0], abs=1
    )


def test_a_trace_keeps_its_shape_in_a_bounded_size_however_long():
    swing, ones = Trajectory(1, 60.0), np.ones((10_000, 1))
    for block in range(30):
        times_ns = (10_000 * block + np.arange(10_000)) * 5_000_000
        f_pu = 1 - 0.05 * np.exp(-times_ns / 2e10) * np.sin(times_ns / 1e9)
        swing.add(times_ns, f_pu[:, None], ones, ones, ones)
    rocof_hz_s, blob = swing.finish()
    kept, time_s = unpacked(blob, 1), np.arange(0, 1499, 0.013)
    assert len(kept.time_s) <= 1000
    exact_hz = 60 - 3 * np.exp(-time_s / 20) * np.sin(time_s)
    assert np.abs(np.interp(time_s, kept.time_s, kept.frequency_hz) - exact_hz).max() < 0.01
    assert rocof_hz_s == pytest.approx(-3 * np.exp(-0.005) * np.sin(0.1) / 0.1)
