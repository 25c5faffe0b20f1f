"""What `feeder` and `init` say of islands, and what a start shows."""

import json
import sys

from dss_models import Feeder
from hil_rig.cli.feeder import feeder
from hil_rig.cli.init import init
from hil_rig.cli.progress import Progress
from tests.dss_models.models import write
from tests.dss_models.topology.test_islands import BASES, BATTERY, FORM, OPEN, SITE, TOWN

ISLANDED = TOWN + SITE + BATTERY + "new generator.spare bus1=a kv=12.47 kw=80 kva=100\n" + BASES + OPEN + FORM


def test_feeder_lists_the_islands_and_what_could_form_each(tmp_path, capsys):
    master = str(write(tmp_path, ISLANDED))
    feeder(master, json=True)
    islands = json.loads(capsys.readouterr().out)["islands"]
    assert [(each["loads"], each["sources"], each["could_form"]) for each in islands] == [
        (["town"], ["vsource.source"], ["pvsystem.barn"]),
        (["shop"], ["storage.bess"], ["generator.spare", "storage.bess"]),
    ]
    feeder(master)
    assert capsys.readouterr().out.splitlines()[-1].split()[:4] == ["src", "2", "1", "storage.bess"]


def test_init_writes_the_customers_of_the_island_and_not_of_the_utility(tmp_path):
    init(tmp_path / "study", str(write(tmp_path, ISLANDED)))
    assert [row.split(",")[0] for row in (tmp_path / "study/customers.csv").read_text().split()] == [
        "id",
        "shop",
    ]


def test_a_terminal_is_shown_each_stage_of_the_start(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress():
        Feeder("canadian-4bus")
    shown = capsys.readouterr().err
    assert "s: reading canadian-4bus" in shown and "surveying the 15 nodes" in shown
    Feeder("canadian-4bus")
    assert not capsys.readouterr().err
