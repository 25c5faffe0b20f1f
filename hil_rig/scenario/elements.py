"""A `[[source]]` made whole: what it does not state comes from the element that it names, and from its models."""

import itertools
from typing import TYPE_CHECKING, Any

from dss_models.errors import ModelError, UnitError
from hil_rig.models.salient_pole import RISING, SalientPole
from hil_rig.scenario.sources import KINDS, WrongSetting

if TYPE_CHECKING:
    from dss_models.topology.islands import ModelUnit

_NEEDED = {"kind", "bus", "kva"}


def _is_whole(table: Any) -> bool:
    """So are the tables that a run has stored, which thus open without their model."""
    if not isinstance(table, dict) or not isinstance(table.get("element"), str):
        return True
    return table.keys() >= {*_NEEDED, "confirmed"}


def _has_a_kind(table: Any) -> bool:
    return isinstance(table, dict) and table.get("kind") in [*KINDS]


def completed(tables: Any, feeder: Any) -> Any:
    """The tables, with all that their elements and their models give. Raises WrongSetting."""
    if not isinstance(tables, list):
        return tables
    tables = _with_elements(tables, feeder)
    return [KINDS[table["kind"]].spelled_out(table) if _has_a_kind(table) else table for table in tables]


def without_defaults(tables: Any) -> Any:
    """Stored tables. 0.2.0 wrote every figure and no `confirmed`, so one at its default counts as not given."""

    def given(table: dict[str, Any]) -> dict[str, Any]:
        defaults = KINDS[table["kind"]].guessed_defaults()
        return {
            name: value for name, value in table.items() if name not in defaults or value != defaults[name]
        }

    if not isinstance(tables, list):
        return tables
    return [given(table) if _has_a_kind(table) and "confirmed" not in table else table for table in tables]


def _with_elements(tables: list[Any], feeder: Any) -> list[Any]:
    """Each table that names an element takes its name, kind, bus and ratings, and the figures that the model states."""
    if not isinstance(feeder, str) or all(map(_is_whole, tables)):
        return tables
    from dss_models import Feeder

    places = [
        n
        for n, table in enumerate(tables)
        if isinstance(table, dict) and isinstance(table.get("element"), str)
    ]
    try:
        model = Feeder(feeder, [tables[place]["element"] for place in places])
    except UnitError as error:
        raise WrongSetting(f"source[{places[error.index]}].element", str(error)) from None
    except ModelError as error:
        raise WrongSetting("feeder", str(error)) from None
    tables = list(tables)
    for place, name in zip(places, model.taken, strict=True):
        unit, given = (
            model.units[name],
            {key: value for key, value in tables[place].items() if value is not None},
        )
        facts = {
            "name": name.partition(".")[2],
            "kind": unit.kind,
            "bus": unit.bus,
            "kva": unit.kva,
            "kw": unit.kw,
        }
        table = {key: value for key, value in facts.items() if value is not None} | given | {"element": name}
        if missing := _NEEDED - table.keys():
            raise WrongSetting(
                f"source[{place}].{min(missing)}", f"it is missing, and {name} does not give it"
            )
        if "kw" not in given and unit.kw is not None:
            if unit.kw <= 0:
                raise WrongSetting(f"source[{place}].kw", f"it is missing, and {name} is set to give none")
            table["kw"] = min(unit.kw, table["kva"]) if isinstance(table["kva"], (int, float)) else unit.kw
        if not _is_whole(tables[place]):
            tables[place] = _with_figures(table, unit)
    return tables


def _with_figures(table: dict[str, Any], unit: "ModelUnit") -> dict[str, Any]:
    if table["kind"] != unit.kind or not (isinstance(table["kva"], int | float) and table["kva"] > 0):
        return table
    stated = {
        "inertia_s": unit.inertia_s, "xd": unit.xd_pu, "xd_transient": unit.xdp_pu, "x_subtransient": unit.xdpp_pu,
        # The model states it in amperes.
        "current_limit_pu": unit.current_limit_pu and unit.kva and unit.current_limit_pu * unit.kva / table["kva"],
    }  # fmt: skip
    table = {name: value for name, value in stated.items() if value is not None} | table
    if unit.xd_pu or unit.xdp_pu or unit.xdpp_pu:
        _fit_reactances(table)
    return table


def _fit_reactances(table: dict[str, Any]) -> None:
    """Where a default reactance is out of order with those given, it keeps its ratio to its neighbour instead."""
    usual = {name: parameter.default for name, parameter in SalientPole.parameters.items()}
    given = set(table)
    if not all(isinstance(table.get(name, 0), int | float) for name in usual):
        return
    pairs = [pair for rising in RISING for pair in itertools.pairwise(rising)]
    for less, more in reversed(pairs):
        if less not in given and usual[less] >= table.get(more, usual[more]):
            table[less] = table[more] * usual[less] / usual[more]
    for less, more in pairs:
        if more not in given and table.get(less, usual[less]) >= table.get(more, usual[more]):
            table[more] = table[less] * usual[more] / usual[less]
