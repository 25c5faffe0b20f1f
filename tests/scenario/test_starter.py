"""What `init` writes for an island on a diesel can be run as it stands."""

import tomllib

import pytest

from dss_models import Feeder
from hil_rig.scenario.starter import write_starter
from tests.dss_models.models import write
from tests.dss_models.topology.test_islands import BARE, BASES, OPEN, SITE

DIESEL = "new generator.diesel bus1=src kv=12.47 kw={} kva=1250 model=3\n"
PV = "new pvsystem.field bus1=a kv=12.47 kva=250 pmpp=200 "
NIGHT = "new loadshape.sun npts=2 interval=12 mult=[1 0]\n"


@pytest.mark.parametrize(
    ("units", "start_on", "has_sources"),
    [
        (DIESEL.format(1000) + PV, True, True),
        (DIESEL.format(1100) + NIGHT + PV + "daily=sun", False, True),
        (DIESEL.format(1100) + "new generator.hydro bus1=a.1 phases=1 kv=7.2 kw=20", True, True),
        # The set can neither take the PV's 200 kW nor give the other 700.
        (DIESEL.format(600) + PV, True, False),
    ],
)
def test_the_units_start_with_a_load_at_which_they_have_a_steady_state(
    tmp_path, run, units, start_on, has_sources
):
    master = write(tmp_path, f"{BARE}{SITE}{units}\n{OPEN}{BASES}")
    feeder = Feeder(master)
    path = write_starter(tmp_path / "study", master, feeder.loads, [feeder.units["generator.diesel"]])[0]
    written = tomllib.loads(path.read_text())
    assert (written["start_on"], "source" in written) == (start_on, has_sources)
    assert run(path, iterations=1).summary["failed"]["solve"] == 0
