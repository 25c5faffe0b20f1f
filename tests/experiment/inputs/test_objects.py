"""DataFrames, functions and live circuits as a run's inputs."""

import shutil
import threading
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import hil_rig
from dss_models import Feeder
from hil_rig.errors import InputError
from hil_rig.experiment.inputs import as_files
from hil_rig.scenario.capacity_profile import read_capacity_profile
from hil_rig.scenario.customer_table import read_customers
from tests.support import ROOT, shared

VILLAGE = (ROOT / "docs/examples/village/Master.dss").read_text()
LOADS = pd.DataFrame(
    {"Bus": "town", "kW": [90.0, 60.0, 30.0], "PF": 1.0, "Priority": 1}, index=["mill", "=clinic", "007"]
)


@pytest.fixture
def village():
    circuit = opendssdirect.NewContext()
    circuit(VILLAGE + "\nnew capacitor.bank bus1=mill kv=12.47 kvar=600\nsolve")
    return circuit


def state_of(circuit):
    return (
        circuit.Circuit.Save("", 0x37E).partition("\n")[2],
        list(circuit.Circuit.AllBusVolts()),
        (circuit.CktElement.Name(), circuit.Loads.Name(), circuit.Lines.Name(), circuit.Bus.Name()),
        (circuit.Basic.DataPath(), circuit.Basic.AllowChangeDir(), Path.cwd()),
    )


def test_objects_run_are_left_as_they_were_and_end_up_in_the_folder(run, village, tmp_path):
    most = 2

    def smallest(p_kw, q_kvar, utility, capacity_kva):
        return (p_kw.argsort().argsort() < most) & (p_kw < capacity_kva / 2)

    loads = LOADS.copy()
    profile = pd.Series([4000, 100], pd.to_timedelta([0, 2], "min"))
    for name in village.Loads.AllNames():
        village(f"load.{name}.kw=0")
    village.Loads.Name("dairy")
    before = state_of(village)
    first = run(feeder=village, customers=loads, capacity_profile=profile, algorithm=smallest, reserve_kva=0)
    assert state_of(village) == before
    assert loads.equals(LOADS)
    assert first.iterations["time_s"].tolist() == [0, 120]
    assert "hil-rig-objects" not in (first.folder / "report.html").read_text("utf-8")

    again = run(shutil.move(first.folder, tmp_path / "moved"))
    for result in (hil_rig.load_run(tmp_path / "moved"), again):
        assert result.decisions.query("served == 1")["id"].tolist() == ["=clinic", "007", "007"]


def test_what_was_changed_through_the_api_is_in_the_saved_circuit(village):
    village.Capacitors.Name("bank")
    village.Capacitors.States([0])
    village.Lines.Name("town-mill")
    village.Lines.R1(0.9)
    village.Loads.Name("pumps")
    village.Loads.kW(260)
    village("disable load.shops")
    with as_files({"feeder": village}) as files:
        base = Feeder(files["feeder"]).base_case
    village.Solution.Solve()
    expected = dict(zip(village.Circuit.AllNodeNames(), village.Circuit.AllBusMagPu(), strict=True))
    assert base.voltages_pu == pytest.approx(expected, abs=2e-4)


def test_a_live_public_feeder_keeps_its_taps_and_gains_no_rating(run, tmp_path):
    master = shared("feeders/ieee13/13Bus/IEEE13Nodeckt.dss")
    engine = Feeder(master).solved_engine()
    live, filed = (run(feeder=feeder, iterations=1, capacity_kva="70%") for feeder in (engine.dss, master))
    assert live.decisions.equals(filed.decisions)
    for name in ("verdict", "untested", "failed"):
        assert live.summary[name] == filed.summary[name]
    for name in ("v_min_pu", "v_max_pu", "loading_pct"):
        assert live.iterations[name][0] == pytest.approx(filed.iterations[name][0], rel=1e-3, nan_ok=True)
    assert "Voltage along the feeder" in live._repr_html_()


def test_a_frames_numbers_and_names_arrive_as_they_are():
    frame = pd.DataFrame(
        {"id": [7, 8], "bus": [632.0, 671.1], "p_kw": [1.234, 0.1 + 0.2], "q_kvar": 0, "utility": 1}
    )
    with as_files({"customers": frame.assign(critical=[True, None]).set_index("id")}) as files:
        customers = read_customers(files["customers"])
    assert (customers.ids, customers.buses) == (["7", "8"], ("632", "671.1"))
    assert (customers.p_kw.tolist(), customers.critical.tolist()) == ([1.234, 0.1 + 0.2], [True, False])


@pytest.mark.parametrize(
    "profile",
    [
        pd.DataFrame({"time_s": [0, 5400], "capacity_kva": [9, 8]}, index=[10, 20]),
        pd.DataFrame({"MVA": [0.009, 0.008]}, pd.date_range("2025-03-04", periods=2, freq="90min", tz="UTC")),
        pd.DataFrame({"Time (min)": pd.to_timedelta([0, 1.5], "h"), "kVA": [9, 8]}),
        pd.Series([9, 8], pd.Index([0, 1.5], name="hour")),
    ],
)
def test_a_profiles_times_may_be_a_column_or_the_index(profile):
    with as_files({"capacity_profile": profile}) as files:
        assert np.array(read_capacity_profile(files["capacity_profile"])).tolist() == [[0, 5400], [9, 8]]


def test_a_bad_object_is_refused_by_its_own_name():
    with pytest.raises(InputError, match=r'^the DataFrame customers, iloc\[1\]: kW "-5" is negative'):  # noqa: SIM117
        with as_files({"customers": LOADS.assign(kW=[1, -5, 2])}) as files:
            read_customers(files["customers"])
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent there"):
        hil_rig.run(algorithm=lambda p, q, u, kva: lock)
    with pytest.raises(InputError, match="holds no circuit"):
        hil_rig.run(feeder=opendssdirect.NewContext())


def test_a_run_shows_its_verdict_and_its_sag_in_a_cell(run, table):
    customers = table("id,bus,p_kw,q_kvar,utility,<script>\na,b1,4000,0,1,z\nb,b2,4000,0,2,z\n")
    result = run("islanding", customers=customers, delay_ms=200)
    cell = ElementTree.fromstring(result._repr_html_())
    words = "|".join(cell.itertext())
    assert words.startswith("FAIL|")
    assert all(text in words for text in ("|UV2|", "|iteration 1|", "not read: <script>"))
