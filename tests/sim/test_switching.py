"""Elements that events lose and close, and breakers that are elements, on both plants."""

import numpy as np
import pytest

import hil_rig
from hil_rig.errors import InputError
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from tests.dss_models.sites import HEAD, HOLDS, TAIL, drawn_sections, fed_sections, plain_kva, text_of
from tests.sim.dynamic.units import close, diesel, trip

MAIN = "new line.pcc bus1=b0 bus2=main linecode=c length=0.5\n"
EAST = "new line.east bus1=main bus2=e linecode=c length=1\n"
WEST = "new line.west bus1=main bus2=w linecode=c length=2\n"
WARD = f"new load.ward bus1=e kv=12.47 kw=400 kvar=100 {HOLDS}\n"
SHOP = f"""new load.shop bus1=w kv=12.47 kw=300 kvar=60 {HOLDS}
new pvsystem.roof bus1=w kv=12.47 kva=120 pmpp=100 irradiance=1
"""
TIE = "new line.tie bus1=e bus2=w linecode=c length=3\n"
SPUR = f"""new line.spur bus1=e bus2=far linecode=c length=1
new load.barn bus1=far kv=12.47 kw=50 kvar=10 {HOLDS}
"""
SITE = MAIN + EAST + WEST + WARD + SHOP + TIE + "open line.tie 1\n"
LOADS = "id,bus,p_kw,q_kvar,utility,critical\nward,ward,400,100,900,{}\nshop,shop,300,60,10,{}\n"
NONE_CRITICAL = LOADS.format(0, 0)
QUASI_STATIC = {"capacity_kva": 2000, "iterations": 1}
TYPICAL = {**QUASI_STATIC, "source_kind": "diesel"}
UNITS = {"source": [diesel("g1", 1500, "main", isochronous=True), diesel("g2", 500, "main")]}
PLANTS = pytest.mark.parametrize(
    "plant", [QUASI_STATIC, TYPICAL, UNITS], ids=["quasi-static", "typical", "units"]
)


@pytest.fixture
def site(tmp_path, table):
    def site(*events, model=SITE, loads=NONE_CRITICAL, budgets=False, **given):
        files = {"feeder": table(HEAD + model + TAIL, "site.dss"), "customers": table(loads)}
        given = {"start_on": True, "assume_latency_ms": 5, **files, **given}
        options = RunOptions(in_process=True, budgets=budgets, kept=False, cautious=False)
        out = tmp_path / f"run{len([*tmp_path.iterdir()])}"
        folder, ending = launch(load_scenario(Scenario(), event=list(events), **given), out, options=options)
        assert ending is None
        return hil_rig.load_run(folder)

    return site


def after_start(run, column):
    rows = run.iterations
    return rows[column][rows.time_s > 0].tolist()


@PLANTS
def test_load_that_is_cut_off_is_not_served_until_a_tie_closes(site, plant):
    run = site(trip(5, "Line.West"), close(40, "Line.tie"), **plant)
    assert after_start(run, "story") == ["line.west is lost", "line.tie returns"]
    assert after_start(run, "unserved_kw") == [300, 0]
    assert after_start(run, "cause") == ["", ""]
    expected = [plain_kva(HEAD + MAIN + EAST + WARD + more + TAIL).real for more in ("", TIE + SHOP)]
    assert after_start(run, "source_kw") == pytest.approx(
        expected, abs=0.01 if plant is QUASI_STATIC else 0.6
    )
    assert min(after_start(run, "v_min_pu")) > 0.97


@PLANTS
def test_a_critical_load_that_is_cut_off_fails_service(site, plant):
    run = site(trip(5, "Line.west"), loads=LOADS.format(0, 1), **plant)
    assert after_start(run, "cause") == ["service: critical loads are cut off: shop"]
    assert after_start(run, "critical_unserved") == [1]


def test_a_run_in_which_every_load_is_cut_off_fails(site):
    run = site(trip(5, "Line.pcc"), **QUASI_STATIC)
    assert after_start(run, "cause") == ["service: every load is cut off from the sources"]


@pytest.mark.parametrize(
    "opened",
    ["open line.spur 2", "line.spur.enabled=no", "new swtcontrol.s switchedobj=line.spur state=open"],
)
def test_a_load_behind_an_open_tie_is_a_customer_who_starts_off(site, opened):
    loads = NONE_CRITICAL + "barn,barn,50,10,5,0\n"
    run = site(close(5, "Line.spur"), model=f"{SITE}{SPUR}{opened}\n", loads=loads, **QUASI_STATIC)
    assert run.iterations.unserved_kw.tolist() == [50, 0]
    assert run.iterations.switchings.tolist() == [0, 1]
    expected = [plain_kva(HEAD + SITE + more + TAIL).real for more in ("", SPUR)]
    assert run.iterations.source_kw.tolist() == pytest.approx(expected, abs=0.01)


def test_events_fall_among_the_rows_of_a_profile_and_lost_pv_calls_for_shedding(site, table):
    profile = table("time_s,capacity_kva\n0,900\n10,680\n30,680\n", "profile.csv")
    run = site(trip(20, "PVSystem.roof"), trip(30, "Load.ward"), capacity_profile=profile, overload=2)
    rows = run.iterations
    assert rows.time_s.tolist() == [0, 10, 20, 30]
    assert rows.capacity_kva.tolist() == [900, 680, 680, 680]
    assert rows.served_kw.tolist() == [700, 700, 400, 300]
    assert rows.stressed.tolist()[2] and run.verdict == "pass"


def test_a_unit_with_no_load_is_lost_to_the_capacity_and_returns_with_its_line(site):
    units = [diesel("g1", 1500, "main", isochronous=True), diesel("g2", 500, "b0", start_kw=300)]
    run = site(trip(5, "Line.pcc"), close(60, "Line.pcc"), source=units)
    assert after_start(run, "story")[0] == "line.pcc is lost, g2 is cut off"
    assert after_start(run, "capacity_kva") == [1500, 2000]
    assert after_start(run, "stressed")[0] and run.verdict == "pass"


def test_islands_that_each_have_a_unit_and_load_are_inconclusive_and_named(site):
    units = [diesel("g1", 1000, "e"), diesel("g2", 1000, "w")]
    run = site(trip(5, "Line.west"), loads=LOADS.format(1, 1), source=units)
    assert run.verdict == "inconclusive"
    assert "2 islands (g1 with the load at e; g2 with the load at w)" in str(run.summary)


@pytest.mark.parametrize(
    ("event", "plant", "words"),
    [
        (
            trip(1, "Line.north"),
            QUASI_STATIC,
            r'event 1: "Line.north" is not in site.dss \(it has line.pcc, ',
        ),
        (trip(1, "Storage.bess"), UNITS, r'event 1: "Storage.bess" is not in site.dss'),
        (trip(1, "Linecode.c"), QUASI_STATIC, 'event 1: "Linecode.c" is no Line, Transformer'),
        (trip(1, "Line.tie"), QUASI_STATIC, "is open in site.dss, so its first event must close it"),
        (trip(1, "Vsource.source"), QUASI_STATIC, "is the source"),
        (trip(1, "Line.pcc"), UNITS, 'leads only to the grid.*write trip = "grid"'),
        (trip(1, "Line.west"), {**UNITS, "plant": "dpsim"}, "is not the loss of a diesel set"),
    ],
)
def test_an_event_that_cannot_happen_is_refused_in_one_line(site, event, plant, words):
    with pytest.raises(InputError, match=words):
        site(event, **plant)


def by_breaker(sections):
    """A row for each section's switch, which takes the place of its loads."""
    rows = [
        f"a{n},sw{n},a{n},{each.load_kw / 2},{each.load_kw / 6},{n}\n" for n, each in enumerate(sections, 1)
    ]
    return "id,breaker,bus,p_kw,q_kvar,priority\n" + "".join(rows)


@pytest.mark.parametrize(
    ("seed", "given"),
    [
        (0, {}),
        (1, {"algorithm": "exact"}),
        (2, {"algorithm": "gra-pf"}),
        (3, {"source_kind": "inverter"}),
        (4, {}),
    ],
)
def test_on_drawn_sites_the_settled_power_is_that_of_plain_opendss_with_the_same_switches_open(
    site, table, seed, given
):
    sections, rng = drawn_sections(seed), np.random.default_rng(seed)
    total_kw, lost = sum(each.load_kw for each in sections), int(rng.integers(3, 7))
    shares = [1.3, *rng.uniform(0.6, 0.9, 3)]
    steps = "".join(f"{30 * step},{share * total_kw:.0f}\n" for step, share in enumerate(shares))
    run = site(
        trip(45, f"Line.l{lost}"), model="".join(each.text for each in sections), loads=by_breaker(sections),
        capacity_profile=table(f"time_s,capacity_kva\n{steps}", "profile.csv"), start_on=False, **given,
    )  # fmt: skip
    assert run.verdict == "pass"
    for row in run.iterations.itertuples():
        served = run.decisions.query("iteration == @row.iteration").set_index("id").served
        opened = [n for n in range(1, 7) if not served[f"a{n}"]]
        assert opened == sorted({*range(1, 7)} - {*fed_sections(sections, opened)})
        assert lost in opened or row.time_s < 45
        expected = plain_kva(text_of(sections, opened))
        assert row.source_kw == pytest.approx(expected.real, abs=0.5 if "source_kind" in given else 0.01)
        assert row.unserved_kw == pytest.approx(sum(sections[n - 1].load_kw for n in opened))
    assert run.iterations.served_count.nunique() > 1


ON_BREAKERS = """id,breaker,bus,p_kw,q_kvar,priority,critical
ward,east,ward,400,100,1,0
barn,east,barn,50,10,1,{}
shop,west,shop,300,60,2,0
"""


@pytest.mark.parametrize("critical", [0, 1])
def test_a_breaker_that_loses_some_of_its_loads_bids_for_the_rest(site, critical):
    run = site(trip(5, "Line.spur"), model=SITE + SPUR, loads=ON_BREAKERS.format(critical), **QUASI_STATIC)
    assert (after_start(run, "served_kw"), after_start(run, "unserved_kw")) == ([700], [50])
    assert after_start(run, "cause") == [
        "service: critical loads are cut off: barn (east)" if critical else ""
    ]


@pytest.mark.parametrize(
    ("events", "given", "words"),
    [
        (
            [close(5, "Line.tie")],
            QUASI_STATIC,
            'event 1: with line.tie switched, breaker "east" no longer switches',
        ),
        ([], {**QUASI_STATIC, "algorithm": "opf"}, "opf takes no breaker that is a line of the model"),
    ],
)
def test_breakers_that_would_not_do_what_they_are_told_are_refused(site, events, given, words):
    with pytest.raises(InputError, match=words):
        site(*events, model=SITE + SPUR, loads=ON_BREAKERS.format(0), **given)


@pytest.mark.parametrize("plant", [QUASI_STATIC, UNITS], ids=["quasi-static", "units"])
def test_gra_pf_knows_of_a_lost_line_and_lost_pv_from_their_events_on(site, plant):
    """The tie takes the shop's 200 kW net, but not its 300 kW."""
    model = SITE.replace(TIE, TIE.replace("\n", " normamps=12 emergamps=12\n"))
    events = trip(20, "Line.west"), close(20, "Line.tie"), trip(40, "PVSystem.roof")
    run = site(*events, model=model, algorithm="gra-pf", **plant)
    assert after_start(run, "served_kw") == [700, 400]
    assert after_start(run, "cause") == ["", ""]


def test_a_load_that_fits_only_with_pv_that_has_just_been_dead_is_inconclusive(site):
    """The site draws 720 kVA, and 620 with its PV."""
    events, given = (trip(5, "Line.west"), close(30, "Line.west")), {"iterations": 1, "overload": 2}
    assert site(*events, capacity_kva=740, **given).verdict == "pass"
    run = site(*events, capacity_kva=680, **given)
    assert after_start(run, "served_kw") == [400, 700]
    assert "only with pvsystem.roof" in run.summary["inconclusive"]["capacity"]


def test_a_line_that_parts_the_site_from_the_grid_and_its_town_makes_one_island(site):
    town = f"new load.town bus1=b0 kv=12.47 kw=2000 kvar=300 {HOLDS}\n"
    units = [diesel("g1", 1500, "main", start_kw=500, isochronous=False)]
    run = site(trip(5, "Line.pcc"), trip(60, "grid"), model=SITE + town, source=units)
    assert after_start(run, "story")[0] == "line.pcc is lost, grid is cut off"
    assert after_start(run, "source_kw") == pytest.approx([600, 600], abs=2)
    assert run.verdict == "pass"


def test_the_budget_of_a_line_that_cuts_a_unit_off_is_that_of_losing_the_unit(site):
    units = [diesel("g1", 500, "main", isochronous=True), diesel("g2", 600, "b0", start_kw=350)]
    by_line, itself = (site(trip(5, name), source=units, budgets=True) for name in ("Line.pcc", "g2"))
    assert 0 < itself.summary["budget_ms"] < 5000
    assert by_line.summary["budget_ms"] == pytest.approx(itself.summary["budget_ms"], rel=0.02)


def test_points_read_nothing_at_a_dead_bus_and_its_breaker_stays_open(table):
    files = {"feeder": table(HEAD + SITE + TAIL, "site.dss"), "customers": table(NONE_CRITICAL)}
    events = [trip(1, "Line.west"), close(2, "Line.tie")]
    simulator = hil_rig.Simulator(Scenario(), event=events, start_on=True, **files, **UNITS)
    names = "bus.w.v_pu", "breaker.shop.kw", "breaker.shop.closed"
    assert [*map(simulator.step(1.5).get, names)] == [0, 0, 0]
    assert [*map(simulator.step(20).get, names)] == pytest.approx([1, 0, 0], abs=0.02)


@pytest.mark.parametrize("algorithm", ["gra", "gra-pf"])
def test_a_unit_behind_an_open_tie_joins_at_the_voltage_of_the_island(site, algorithm):
    model = SITE + SPUR.splitlines()[0] + "\nopen line.spur 1\n"
    units = [diesel("g1", 1000, "main"), diesel("g2", 1000, "far")]
    run = site(close(5, "Line.spur"), model=model, source=units, algorithm=algorithm)
    assert (run.verdict, after_start(run, "capacity_kva"), after_start(run, "served_kw")) == (
        "pass",
        [2000],
        [700],
    )
    assert after_start(run, "v_min_pu") == pytest.approx([1], abs=0.01)


def test_an_island_of_the_model_joins_the_grid_only_as_a_source_and_with_the_grid_named(site):
    model = SITE + "open line.pcc 1\nnew generator.chp bus1=main kv=12.47 kw=900 kva=1200\n"
    tie, units = close(5, "Line.pcc"), [{"element": "Generator.chp"}]
    with pytest.raises(InputError, match=r"generator.chp forms an island that closing line.pcc would join"):
        site(tie, model=model, **QUASI_STATIC)
    with pytest.raises(InputError, match='add one with close = "grid"'):
        site(tie, model=model, source=units)
    run = site(tie, close(5, "grid"), model=model, source=units)
    assert (run.verdict, after_start(run, "story")[-1]) == ("pass", "grid closes in synchronism")
