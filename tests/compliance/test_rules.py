import math
import subprocess
import sys

import numpy as np
import pytest

from hil_rig.compliance import ansi_ranges, rules_for
from hil_rig.errors import InputError


@pytest.mark.parametrize(
    ("category", "v_pu", "name", "ride_through_s"),
    [
        ("I", 0.49, "cease to energize", 0),
        ("I", 0.50, "permissive operation", 0.16),
        ("I", 0.80, "mandatory operation", 1.1),
        ("II", 0.30, "permissive operation", 0.16),
        ("II", 0.45, "permissive operation", 0.32),
        ("II", 0.75, "mandatory operation", 3.87),
        ("II", 0.88, "continuous operation", math.inf),
        ("II", 1.10, "continuous operation", math.inf),
        ("II", 1.15, "permissive operation", 1),
        ("II", 1.175, "permissive operation", 0.5),
        ("II", 1.20, "permissive operation", 0.2),
        ("II", 1.21, "cease to energize", 0),
        ("III", 0.0, "momentary cessation", 1),
        ("III", 0.50, "mandatory operation", 10),
        ("III", 0.70, "mandatory operation", 20),
        ("III", 1.20, "momentary cessation", 12),
        ("2003", 0.87, "cease to energize", 0),
    ],
)
def test_regions_and_their_boundaries(category, v_pu, name, ride_through_s):
    rules = rules_for(category)
    assert rules.region(v_pu, v_pu) == name
    assert rules.region_at(v_pu).ride_through_at(v_pu) == pytest.approx(ride_through_s)


def test_the_worse_side_names_the_region():
    assert rules_for("II").region(0.8, 1.25) == "cease to energize"
    assert rules_for("II").region(0.8, 1.0) == "mandatory operation"
    with pytest.raises(InputError, match="NaN"):
        rules_for("II").region(1.0, math.nan)


def test_own_settings_replace_only_what_they_name():
    rules = rules_for("iii", {"uv1": (None, 50), "Ov1": (1.15, None)})
    assert [(e.name, e.threshold_pu, e.clearing_s) for e in rules.elements] == [
        ("OV2", 1.2, 0.16), ("OV1", 1.15, 13), ("UV1", 0.88, 50), ("UV2", 0.5, 2),
    ]  # fmt: skip
    assert rules.longest_clearing_ns == 50 * 10**9
    assert rules.name == "IEEE 1547-2018 Category III, with own OV1 and UV1"


@pytest.mark.parametrize(
    ("category", "custom", "cause"),
    [
        ("IV", {}, "not one of I, II, III, 2003"),
        ("II", {"UV1": (None, 50)}, "allows 2 to 21 s"),
        ("II", {"UV2": (0.51, None)}, "allows 0 to 0.5 pu"),
        ("II", {"UV2": (math.nan, None)}, "cannot be nan"),
        ("I", {"OV2": (1.25, None)}, "fixes it at 1.2 pu"),
        ("I", {"UV3": (0.2, 1)}, "not one of OV2, OV1, UV1, UV2"),
        ("I", {"UV1": (0.6, 3), "uv1": (0.7, 3)}, "set twice"),
        ("2003", {"UV1": (0.8, 2)}, "no settable ranges"),
    ],
)
def test_bad_settings_are_refused(category, custom, cause):
    with pytest.raises(InputError, match=cause):
        rules_for(category, custom)


def test_ansi_ranges_are_tighter_above_600_volts():
    low = np.array([[0.95, 0.975], [0.95, 0.96], [0.92, 1], [1, 0.94], [1, 1], [1, 1], [1, np.nan]])
    high = np.array([[1.05, 1.05], [1, 1], [1, 1], [1, 1], [1.058, 1], [1, 1.06], [1, 1]])
    assert ansi_ranges(low, high, np.array([0.6, 12.47])) == ["A", "B", "B", "outside", "B", "outside", None]
    assert ansi_ranges(np.empty((2, 0)), np.empty((2, 0)), np.empty(0)) == [None, None]


def test_the_rules_and_the_text_reader_load_no_heavy_library():
    code = (
        "import sys, hil_rig.compliance, hil_rig.tables.text, hil_rig.tables.trace_writers;"
        "assert not {'numba', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
