"""`hil_rig.Simulator`, stepped by hand."""

import math

import pytest
from pytest import approx

import hil_rig
from hil_rig import InputError, Simulator

FEW = {"customers": 60}


def total(points, quantity):
    return sum(
        value for name, value in points.items() if name.startswith("breaker.") and name.endswith(quantity)
    )


def test_opening_the_same_loads_at_the_same_instant_gives_the_nadir_of_the_run(tmp_path):
    run = hil_rig.run("diesel-island", assume_latency_ms=100, out=tmp_path / "run")
    island = Simulator("diesel-island")
    before = island.step(1)
    assert (before["frequency_hz"], before["unit.g2.online"]) == (approx(60), 1)
    points = island.step(0.1)
    assert (island.time_s, points["unit.g2.online"], points["unit.g2.available_kw"]) == (approx(1.1), 0, 0)
    for name in run.decisions.query("served == 0")["id"]:
        island.write(f"breaker.{name}.command", 0)
    hz = [island.step(0.005)["frequency_hz"] for _ in range(200)]
    assert min(hz) == approx(run.iterations.nadir_hz[0], abs=0.01)
    points = island.step(20)
    assert total(points, ".kw") == approx(run.iterations.served_kw[0])
    assert points["unit.g1.kw"] == approx(run.iterations.source_kw[0], rel=1e-4)
    assert points["frequency_hz"] == approx(run.iterations.f_min_hz[0], abs=1e-3)


def test_the_rate_of_change_is_that_of_the_swing_equation():
    unit = {"kind": "diesel", "bus": "b0", "inertia_s": 20, "engine_s": 100}
    island = Simulator("diesel-island", **FEW, source=[unit | {"kva": 3900}, unit | {"kva": 2100}])
    lost_kw = island.step(1)["unit.g2.kw"]
    assert island.step(0.15)["rocof_hz_s"] == approx(-60 * lost_kw / (2 * 20 * 3900), rel=0.02)


def test_left_alone_the_island_trips_and_goes_dark():
    points = Simulator("diesel-island", **FEW).step(5)
    assert (points["unit.g1.online"], points["unit.g1.command"]) == (0, 1)
    assert (points["frequency_hz"], points["bus.b1.v_pu"], total(points, ".kw")) == (0, 0, 0)


def test_a_breaker_takes_its_time_and_only_a_change_is_an_order():
    island = Simulator("shedding", **FEW, breaker_ms=80)
    first = next(name.removesuffix(".closed") for name in island.step(0) if name.endswith(".closed"))
    island.write(f"{first}.command", 0)
    assert [island.step(seconds)[f"{first}.closed"] for seconds in (0.079, 0.002)] == [1, 0]

    points = island.step(10)
    relayed = [
        name
        for name in points
        if name.endswith(".closed") and points[name] < points[name.replace("closed", "command")]
    ]
    assert len(relayed) > 10
    for value in (0, 1):  # Generation returns, which releases the relays.
        island.write("unit.g2.command", value)
    island.write(relayed[0].replace("closed", "command"), 1)
    island.step(1)
    for value in (0, 1):
        island.write(relayed[1].replace("closed", "command"), value)
    points = island.step(1)
    assert [points[name] for name in (*relayed[:3], "unit.g2.online")] == [0, 1, 0, 1]


def test_a_set_point_moves_the_load_as_the_droops_say():
    island = Simulator("diesel-island", **FEW, total_kva=3000, event=[])
    before = island.step(1)
    island.write("unit.g2.kw_set", before["unit.g2.kw_set"] + 300)
    after = island.step(60)
    assert after["frequency_hz"] == approx(60 * (1 + 0.05 * 300 / 6000), abs=0.01)
    assert after["unit.g2.kw"] - before["unit.g2.kw"] == approx(300 * 3900 / 6000, rel=0.03)


def test_the_quasi_static_island_sags_until_its_loads_are_opened():
    island = Simulator("islanding", **FEW)
    points = island.step(0.01)
    # 8 MVA on a 4 MVA source: 1.2 x 4/8 x 0.85². Under their knee, the loads are impedances.
    assert points["bus.b0.v_pu"] == approx(0.4335, abs=0.01)
    assert math.hypot(total(points, ".kw"), total(points, ".kvar")) == approx(
        8000 * (0.4335 / 0.85) ** 2, rel=0.05
    )
    for name in points:
        if name.endswith(".command"):
            island.write(name, 0)
    points = island.step(0.06)
    assert (points["bus.b0.v_pu"], points["frequency_hz"], total(points, ".kw")) == (
        approx(1, abs=0.01),
        60,
        0,
    )


@pytest.mark.parametrize(
    ("point", "value", "cause"),
    [
        ("frequency_hz", 60, "no point that can be written: there are breaker.NAME.command, unit.g1.command"),
        ("unit.g1.command", 2, "1 to close or 0 to open"),
        ("unit.g1.kw_set", math.nan, "a number of kW"),
        ("unit.g1.kw_set", "5", "a number of kW"),
    ],
)
def test_a_wrong_command_is_refused(point, value, cause):
    with pytest.raises(InputError, match=cause):
        Simulator("diesel-island", **FEW).write(point, value)
