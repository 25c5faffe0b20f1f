"""The Modbus loop on the Windows build."""

from tests.cli.test_live import (
    live,
    result_of,
    test_a_flood_and_then_an_ending_leave_the_orders_and_no_process,  # noqa: F401
)
from tests.live import plc


def test_a_plc_sheds_over_modbus(tmp_path):
    # Long steps, since Wine shows behaviour and not timing.
    with live(tmp_path, "--step-ms", 20) as (rig, port), plc(port):
        summary = result_of(rig)
    assert (rig.returncode, summary["verdict"]) == (0, "pass"), summary["inconclusive"]
    assert 0 < summary["reaction_ms"]["max"] < summary["budget_ms"]
