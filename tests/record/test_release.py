"""What the released program stores, today's opens."""

import json

import hil_rig
from tests import release


def test_its_record_keeps_its_verdict_and_figures_and_its_scenario_runs_again(tmp_path):
    (tmp_path / "loads.csv").write_text(
        "id,bus,p_kw,q_kvar,utility,critical\nward,b1,900,0,1,yes\nshop,b2,200,0,9,no\n"
    )
    done = release.hil_rig(
        "run", "--customers", "loads.csv", "--capacity", 500, "--iterations", 2, "--deadline-ms", 60_000,
        "--out", "old", "--json", cwd=tmp_path,
    )  # fmt: skip
    then, now = json.loads(done.stdout), hil_rig.load_run(tmp_path / "old").summary
    assert (done.returncode, now["verdict"]) == (0, "pass")
    for name in then.keys() - {"out"}:
        kept = {key: now[name][key] for key in then[name]} if isinstance(then[name], dict) else now[name]
        assert kept == then[name], name

    # The ward does not fit, which today fails.
    again = hil_rig.run(tmp_path / "old/scenario.toml", out=tmp_path / "new")
    assert (again.verdict, list(again.summary["first_failure"])) == ("fail", ["service"])
    assert again.decisions.served.tolist() == hil_rig.load_run(tmp_path / "old").decisions.served.tolist()
