import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.capacity_profile import read_capacity_profile


@pytest.mark.parametrize(
    "text",
    [
        "time_s,capacity_kva\n0,4000\n90,2500.5\n1200,0\n",
        "Outage plan\n\nCapacity (MVA);Time (min)\n4;0\n2,5005;1,5\n\n0;20\n",
        "Time\tCapacity\ns\tkVA\n0\t4,000\n90\t2,500.5\n1,200\t0\n",
        "time [s]   capacity [kVA]\n0  4000\n90   2500.5\n1200 0\n",
    ],
)
def test_each_spelling_gives_the_same_profile(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    time_s, capacity_kva = read_capacity_profile(tmp_path / "p.csv")
    assert (time_s.tolist(), capacity_kva.tolist()) == ([0, 90, 1200], [4000, 2500.5, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s,capacity_kva\n", "no rows"),
        ("time_s,capacity_kva\n0,1\n1,-1\n", 'row 3: capacity_kva "-1" is negative'),
        ("time_s,capacity_kva\n-1,1\n", 'row 2: time_s "-1" is negative'),
        ("time_s,capacity_kva\n0,1\n2,1\n2,3\n", 'row 4: time_s "2" is not later'),
        ("time_s,capacity_kva\n0,60%\n", "not a number"),
        ("time_s,capacity_kva\n0,4,000\n", "row 2: 3 cells under 2 headings"),
        ("time_s;capacity_kva\n0;4.000\n", "ambiguous"),
        ("time_s,capacity (kW)\n0,1\n", "head it capacity_kva"),
    ],
)
def test_a_bad_profile_is_refused_with_its_place(tmp_path, text, cause):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_capacity_profile(tmp_path / "p.csv")
