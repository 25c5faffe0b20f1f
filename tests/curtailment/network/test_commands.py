import json
import subprocess
import sys

import pytest

from hil_rig.controller.network import warm_networks
from hil_rig.controller.settings import ControllerSettings
from hil_rig.curtailment import Options
from hil_rig.errors import InputError
from tests.curtailment.network.cases import master, town
from tests.support import ROOT, hil_rig, shared

TABLE = "id,bus,p_kw,q_kvar,utility\na,b2,600,0,600\nb,b2,500,0,450\nc,b2,450,0,400\nd,b4,100,0,1\n"


def run(folder, *arguments):
    return hil_rig("run", *arguments, "--deadline-ms", 5000, "--out", folder / "run", "--json")


def solve(folder, text, *arguments):
    (folder / "customers.csv").write_text(text, encoding="utf-8")
    # On a busy machine, loading the solver can take the whole of the usual limit.
    options = "--capacity", 4000, "--time-limit-s", 200, "--json"
    return hil_rig("solve", "customers.csv", *options, *arguments, cwd=folder)


@pytest.mark.parametrize(("algorithm", "status", "low_voltages"), [("gra", 1, 3), ("gra-pf", 0, 0)])
def test_the_weak_feeder_fails_with_gra_and_passes_with_gra_pf(tmp_path, algorithm, status, low_voltages):
    done = run(tmp_path, "weak-feeder", "--algorithm", algorithm, "--iterations", 3)
    assert done.returncode == status, done.stderr
    summary = json.loads(done.stdout)
    assert summary["failed"]["voltage"] == low_voltages
    assert summary["voltage_pu"]["min"] < 0.951


def test_gra_pf_passes_while_regulators_act_on_fresh_bids(tmp_path):
    options = "--customers", 500, "--capacity", "70%", "--rebid", "--iterations", 8
    done = run(tmp_path, "--feeder", master("ieee123"), "--algorithm", "gra-pf", *options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(("algorithm", "served"), [("gra-pf", ["a", "d"]), ("opf", ["b", "c", "d"])])
def test_solve_keeps_a_branch_within_its_rating(tmp_path, algorithm, served):
    done = solve(tmp_path, TABLE, "--algorithm", algorithm, "--feeder", "rbts-bus4")
    assert (done.returncode, done.stderr) == (0, "")
    answer = json.loads(done.stdout)
    assert (answer["served"], answer["tight"]) == (served, True if algorithm == "opf" else None)


def test_solve_keeps_to_the_band_that_it_is_given(tmp_path):
    # By hand, 600 kW over the 0.576 ohm to b2 drops 0.0029 pu, and 500 kW with 100 more at b4 drops 0.0025.
    done = solve(tmp_path, TABLE, "--algorithm", "gra-pf", "--feeder", "rbts-bus4", "--v-min", 0.9972)
    assert json.loads(done.stdout)["served"] == ["b", "d"]


def test_solve_names_the_row_of_an_unknown_bus(tmp_path):
    done = solve(tmp_path, TABLE + "e,b77,1,0,1\n", "--algorithm", "gra-pf", "--feeder", "rbts-bus4")
    assert done.returncode == 2
    assert 'row 6: bus "b77" is not in rbts-bus4' in done.stderr


def test_run_refuses_opf_on_an_unbalanced_model(tmp_path):
    done = run(tmp_path, "--feeder", master("ieee13"), "--algorithm", "opf")
    assert done.returncode == 2
    assert "unbalanced" in done.stderr


def test_solve_refuses_opf_on_a_meshed_model(tmp_path):
    model = town(tmp_path, "Close Line.tie 1")
    done = solve(tmp_path, "id,bus,p_kw,q_kvar,utility\na,b,1,0,1\n", "--algorithm", "opf", "--feeder", model)
    assert done.returncode == 2
    assert "meshed" in done.stderr


def test_a_controller_refuses_to_start_without_a_feeder_that_suits_it(tmp_path):
    with pytest.raises(InputError, match="give --feeder"):
        warm_networks(ControllerSettings(algorithm="gra-pf"), Options())
    meshed = str(town(tmp_path, "Close Line.tie 1"))
    with pytest.raises(InputError, match="meshed"):
        warm_networks(ControllerSettings(algorithm="opf", feeder=meshed), Options())


def test_no_kernel_is_compiled_after_the_warm_up():
    shared("feeders/index.json")  # The script needs these models, and cannot skip from its own process.
    script = """
import sys
import numpy as np
from numba.core.event import install_recorder
from hil_rig.curtailment import Options
from hil_rig.controller.settings import ControllerSettings
from hil_rig.controller.network import warm_networks
from tests.curtailment.network.cases import Case, feeder, generated

warm_networks(ControllerSettings(algorithm="gra-pf", feeder="rbts-bus4"), Options())
with install_recorder("numba:compiler_lock") as compiles:
    for name, count in (("rbts-bus4", 1500), ("ieee13", 1), ("ieee13", 300), ("explicit_neutral", 1500)):
        rig = Case(feeder(name), generated(feeder(name), count), 0.9)
        rig.follow(np.arange(count) % 2 == 0)
        for share in (1.0, 0.3, 0.0):
            rig.follow(rig.decide(share * rig.full_kva).served)
sys.exit(len(compiles.buffer))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
