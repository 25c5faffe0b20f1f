"""What the released programs store, today's opens."""

import json
import shutil
from pathlib import Path

import pytest

import hil_rig
from tests import release
from tests.report.records import reported


def assert_kept(then, now):
    for name in then.keys() - {"out"}:
        kept = {key: now[name][key] for key in then[name]} if isinstance(then[name], dict) else now[name]
        assert kept == then[name], name


@pytest.mark.parametrize(("version", "verdict"), [("0.1.0", "pass"), ("0.2.0", "fail")])
def test_its_record_keeps_its_verdict_and_figures_and_its_scenario_runs_again(
    version, verdict, tmp_path, gra_endpoint
):
    (tmp_path / "loads.csv").write_text(
        "id,bus,p_kw,q_kvar,utility,critical\nward,b1,900,0,1,yes\nshop,b2,200,0,9,no\n"
    )
    (tmp_path / "small.toml").write_text('customers = "loads.csv"\ncapacity_kva = 500\niterations = 2\n')
    done = release.hil_rig(
        "run", "small.toml", "--deadline-ms", 60_000, "--controller", gra_endpoint, "--out", "old", "--json",
        cwd=tmp_path, version=version,
    )  # fmt: skip
    then, now = json.loads(done.stdout), hil_rig.load_run(tmp_path / "old").summary
    assert (now["verdict"], now["plant_kind"]) == (verdict, "quasi-static")
    assert_kept(then, now)

    # The ward does not fit, which since 0.2.0 fails.
    again = hil_rig.run(tmp_path / "old/scenario.toml", out=tmp_path / "new")
    assert (again.verdict, list(again.summary["first_failure"])) == ("fail", ["service"])
    assert again.decisions.served.tolist() == hil_rig.load_run(tmp_path / "old").decisions.served.tolist()


def test_a_dynamic_run_of_the_second_release_keeps_its_verdict_and_figures(tmp_path):
    """The sample is of `run diesel-island --customers 20 --json`, with what that printed."""
    sample = Path(__file__).parent / "formats/format-2-dynamic.sqlite"
    shutil.copy(sample, tmp_path / "run.sqlite")
    run = hil_rig.load_run(tmp_path)
    assert_kept(json.loads(sample.with_suffix(".json").read_text()), run.summary)
    assert run.summary["plant_kind"] == "dynamic"
    assert run.trace.frequency_hz.min() == pytest.approx(run.summary["frequency_hz"]["min"], abs=0.01)
    assert "each unit within its kVA and kW" in reported(tmp_path).read_text(encoding="utf-8")
