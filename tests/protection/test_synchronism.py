import pytest

from hil_rig.protection.synchronism import Mismatch, synchronism_limits


@pytest.mark.parametrize(
    ("kva", "limits"),
    [(500, (0.3, 0.10, 20)), (501, (0.2, 0.05, 15)), (1500, (0.2, 0.05, 15)), (1501, (0.1, 0.03, 10))],
)
def test_the_limits_go_by_the_aggregate_rating(kva, limits):
    assert synchronism_limits(kva) == limits


def test_each_quantity_blocks_on_either_side():
    limits = Mismatch(0.1, 0.03, 10)
    assert Mismatch(-0.1, 0.03, -10).within(limits)
    beyond = [(0.11, 0, 0), (-0.11, 0, 0), (0, 0.031, 0), (0, -0.031, 0), (0, 0, 11), (0, 0, -11)]
    assert not any(Mismatch(*each).within(limits) for each in beyond)
