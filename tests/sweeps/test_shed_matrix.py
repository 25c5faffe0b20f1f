"""Which breakers each loss opens."""

from hil_rig.cli.export import ExportedTable, export
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from tests.campus import LOADS, MODEL, SETS


def test_each_loss_names_the_breakers_that_it_opens(sweep, table, tmp_path, capfd):
    # With 640 kW left the kitchen must go, and with 1,200 nothing.
    sets = [SETS[0], SETS[1] | {"kva": 1500}]
    files = {"feeder": table(MODEL.format(""), "campus.dss"), "customers": table(LOADS, "loads.csv")}
    scenario = load_scenario(Scenario(), source=sets, start_on=True, assume_latency_ms=20, **files)
    runs = sweep(scenario, n_minus_1=True, out=tmp_path / "losses")
    assert (runs.shed.tolist(), runs.shed_kw.tolist()) == (["", "CB3"], [0, 200])
    export(tmp_path / "losses", ExportedTable.CONTINGENCIES)
    rows = [line.split(",") for line in capfd.readouterr().out.splitlines()]
    assert [[row[0], *row[3:]] for row in rows] == [
        ["lost", "CB1", "CB4", "CB2", "CB3"],
        ["g1", *"0000"],
        ["g2", *"0001"],
    ]
