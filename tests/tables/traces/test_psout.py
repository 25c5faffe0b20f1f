"""The vendor's reader exists only for Windows, so a stand-in with the calls that we use takes its place."""

import json
import sys

import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.tables.traces import pscad, read_trace

STAND_IN = """
import json, os
from array import array
from types import SimpleNamespace as Some

class File:
    def __init__(self, path):
        try:
            self.runs = json.load(open(path))
        except ValueError:
            os._exit(5)
        self.num_runs = len(self.runs)
    def __enter__(self): return self
    def __exit__(self, *_): pass
    def run(self, index):
        return Some(traces=lambda: [trace(*each) for each in self.runs[index]])

def trace(kind, name, phase, phases, values):
    labels = {"DataName": kind, "Component": name, "Group": "Main", "Unit": "pu"}
    return Some(variables=lambda: labels, call=Some(id=phase, parent=Some(num_calls=phases)), size=len(values),
                data=array("f", values), domain=Some(data=array("d", range(len(values)))))
"""


def channels(v_pu):
    meter = [("PGB:Data", "Vs", phase, 3, [1, v_pu, phase]) for phase in (1, 2, 3)]
    return [
        ("PGB:Domain", "Domain", 1, 1, [0, 1, 2]),
        *meter,
        ("Vd", "multimeter", 1, 1, []),
        ("PGB:Data", "Ia", 1, 1, [0]),
    ]


@pytest.fixture
def path(tmp_path, monkeypatch):
    (tmp_path / "mhi").mkdir()
    (tmp_path / "mhi" / "__init__.py").touch()
    (tmp_path / "mhi" / "psout.py").write_text(STAND_IN)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(pscad, "require", lambda *_: None)
    return tmp_path / "case.psout"


def test_a_meters_phases_are_read(path):
    path.write_text(json.dumps([channels(0.5)]))
    trace = read_trace(path)
    assert (trace.names, trace.time_s.tolist()) == (["Vs:1", "Vs:2", "Vs:3"], [0, 1, 2])
    np.testing.assert_array_equal(trace.v_pu, [[1, 0.5, phase] for phase in (1, 2, 3)])
    with pytest.raises(InputError, match="one time axis"):
        read_trace(path, ["Vs", "#4"])


def test_one_of_several_runs_must_be_chosen(path):
    path.write_text(json.dumps([channels(1), channels(0.25)]))
    for run in (None, 0, 3):
        with pytest.raises(InputError, match="holds 2 runs"):
            read_trace(path, run=run)
    assert read_trace(path, run=2).v_pu[0][1] == 0.25


def test_a_crash_of_the_reader_is_one_line(path):
    path.write_text("[[")
    with pytest.raises(InputError, match=r"may be cut off.*crashed"):
        read_trace(path)


def test_without_the_reader_the_way_out_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mhi.psout", None)
    (tmp_path / "case.psout").touch()
    with pytest.raises(InputError, match=r"PSOUT Reader|hil-rig\[pscad\]"):
        read_trace(tmp_path / "case.psout")
