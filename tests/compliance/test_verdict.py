import pytest

from hil_rig.compliance.verdict import verdict_line, weigh


@pytest.mark.parametrize(
    ("failed", "require", "waive", "line"),
    [
        ([], [], [], "INCONCLUSIVE (not shown: trip; untested: rating)"),
        ([], [], ["trip"], "PASS (untested: rating, trip)"),
        ([], ["rating"], ["trip"], "INCONCLUSIVE (not shown: rating; untested: trip)"),
        ([], ["voltage"], ["trip", "rating"], "PASS (untested: rating, trip)"),
        (["voltage"], [], [], "FAIL (not shown: trip; untested: rating)"),
        (["trip"], [], ["trip"], "FAIL (untested: rating)"),
    ],
)
def test_a_failure_outranks_a_doubt_and_only_a_doubt_can_be_waived(failed, require, waive, line):
    assert verdict_line(*weigh(failed, {"trip": "a gap"}, {"rating": "none stated"}, require, waive)) == line
