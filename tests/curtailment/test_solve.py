"""`hil-rig solve`, as a user runs it."""

import json

import pytest

from tests.support import hil_rig

TABLE = "id,p_kw,q_kvar,utility\n007,6,0,12\nb,6,0,9\nc,4,0,1\n"


@pytest.fixture
def solve(tmp_path):
    def run(table, *options):
        (tmp_path / "customers.csv").write_text(table)
        return hil_rig("solve", "customers.csv", *options, cwd=tmp_path)

    return run


def test_json_has_the_served_ids_and_the_bound(solve):
    done = solve(TABLE, "--capacity", 10, "--json")
    answer = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0, "")
    assert (answer["served"], answer["utility"], answer["served_kva"]) == (["007", "c"], 13, 10)
    assert answer["upper_bound"] == pytest.approx(12 + 9 * 4 / 6)


def test_elastic_gives_the_shares(solve):
    answer = json.loads(solve(TABLE, "--capacity", 9, "--algorithm", "elastic", "--json").stdout)
    assert (answer["served"], answer["shares"]) == (["007", "b"], {"b": 0.5})


def test_it_warns_of_wide_angles_and_of_critical_loads_left_off(solve):
    done = solve("id,p_kw,q_kvar,utility,critical\nward,20,40,1,yes\nshop,1,-2,1,no\n", "--capacity", 10)
    assert done.returncode == 0
    assert "1 of 2" in done.stdout
    assert "shed: ward" in done.stdout
    assert "126.9 degrees" in done.stderr
    assert "1 of 1 critical loads not served: ward" in done.stderr


@pytest.mark.parametrize(("time_of_day", "served"), [("8:00", "shop"), ("03:00", "home")])
def test_the_time_of_day_picks_the_utilities(solve, time_of_day, served):
    table = "id,p_kw,q_kvar,utility@08:00,utility@18:00\nhome,5,0,1,9\nshop,5,0,9,1\n"
    done = solve(table, "--capacity", 5, "--time-of-day", time_of_day, "--json")
    assert json.loads(done.stdout)["served"] == [served]


def test_a_users_function_that_overloads_fails_and_its_prints_stay_out_of_the_json(solve, tmp_path):
    (tmp_path / "policy.py").write_text("def decide(p, q, u, c):\n    print('hello')\n    return p > 0\n")
    done = solve(TABLE, "--capacity", 10, "--algorithm", "policy:decide", "--json")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (1, "infeasible")
    assert "served 16 kVA of the 10" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--capacity", "nan"], "--capacity"),
        (["--capacity", 5, "--algorithm", "best"], "known: gra, gua"),
        (["--capacity", 5, "--algorithm", "gra-pf"], "give --feeder"),
        (["--capacity", 5, "--feeder", "canadian-4bus"], "knows no network"),
        (["--capacity", 5, "--time-of-day", "25:00"], "is not a time of day"),
        (["--capacity", 5, "--time-of-day", "12:00"], "no utilities by time of day"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(solve, options, message):
    done = solve(TABLE, *options)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr


def test_gra_pf_counts_the_losses_that_gra_cannot_see(solve):
    # Together 3,990 kW, and the cable to b4 loses about 30 more.
    table = "id,bus,p_kw,q_kvar,utility\nmill,b4,2000,0,9\nfarm,b4,1990,0,5\n"
    done = solve(table, "--capacity", 4000, "--algorithm", "gra-pf", "--feeder", "canadian-4bus", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["served"] == ["mill"]
