import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.customer_table import read_customers
from hil_rig.tables import diagnostics

HEADER = "id,bus,p_kw,q_kvar,utility\n"
NORTH, SOUTH = "a,b1,17,4,3\nb,b1,58,21,8\n", "c,b2,31,9,14\nd,b2,12,2,6\n"


@pytest.fixture
def read(table):
    def read(text):
        with diagnostics.collected() as said:
            return "".join(read_customers(table(text), need_bus=False).ids), said

    return read


@pytest.mark.parametrize(
    "text",
    [
        HEADER + NORTH + SOUTH + "Connected load,,118,36,31\n",
        HEADER + NORTH + SOUTH + "Yhteensä,,118,,\n",
        HEADER + NORTH + SOUTH + ",,118,36,\n",
        HEADER + NORTH + SOUTH + "Island,all,118,36,31\n",
        HEADER + NORTH + SOUTH + "Total demand,,118,36,7.75\n",
        HEADER + NORTH + SOUTH + "Total load,,,,\n",
        HEADER + "Whole site,,118,36,31\n" + NORTH + SOUTH,
        HEADER + NORTH + "North,,75,25,11\n" + SOUTH + "South,,43,11,20\nSite,,118,36,31\n",
        HEADER + NORTH + "North,,75,25,11\n" + SOUTH + "Site,,118,36,31\n",
        HEADER + "Site,,118,36,31\nNorth,,75,25,11\n" + NORTH + "South,,43,11,20\n" + SOUTH,
        (HEADER + NORTH + SOUTH + "Everything,118,36,31\n")
        .replace("bus,", "")
        .replace("b1,", "")
        .replace("b2,", ""),
        "Name,kW,PF,Priority\na,10.4,0.9,1\nb,20.4,0.8,2\nc,30.4,1,2\nd,40.4,1,3\nPeak,102,,\n",
    ],
)
def test_a_row_that_sums_others_is_no_customer_whatever_it_is_called(read, text):
    ids, said = read(text)
    assert ids == "abcd"
    assert any("is left out" in each.text for each in said)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "a,b1,100,0,100\nb,b2,200,0,200\nc,b3,300,0,300\nd,b4,600,0,600\n",
        "id,kW,PF,priority\na,10,1,1\nb,10,1,1\nc,20,1,2\nd,40,1,4\n",
    ],
)
def test_a_customer_that_equals_the_others_in_round_figures_is_kept_and_pointed_out(read, text):
    ids, said = read(text)
    assert ids == "abcd"
    assert 'row 5 ("d") is read like any other' in next(
        each.text for each in said if each.severity == "warning"
    )


def test_a_customer_whose_kw_alone_is_the_sum_is_kept(read):
    assert read(HEADER + NORTH + "c,b2,75,3,1\nd,,150,7,40\n") == ("abcd", [])


def test_a_total_that_is_out_of_date_is_refused(read):
    with pytest.raises(InputError, match=r"row 4: .* labelled a total"):
        read(HEADER + NORTH + "Subtotal north,,90,25,11\n" + SOUTH)


def test_drawn_lists_lose_their_totals_and_never_a_customer(read):
    rng = np.random.default_rng(5)
    for trial in range(80):
        groups = [
            rng.integers(1, 6, (rng.integers(2, 150 if trial % 8 == 1 else 6), 3)) * 50 for _ in range(3)
        ]
        lines, with_totals = [], trial % 2
        for number, group in enumerate(groups):
            lines += [f"c{number}-{row};,b1,{p},{q},{u}\n" for row, (p, q, u) in enumerate(group)]
            lines += ["zone{},,{},{},{}\n".format(number, *group.sum(axis=0))] * with_totals
        lines += ["site,,{},{},{}\n".format(*np.vstack(groups).sum(axis=0))] * with_totals
        ids, _ = read(HEADER + "".join(lines))
        assert ids == "".join(line.partition(",")[0] for line in lines if line[0] == "c")
