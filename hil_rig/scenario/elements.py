"""A `[[source]]` made whole: what it does not state comes from the element that it names, and from its models."""

from typing import Any

from dss_models.errors import ModelError, UnitError
from hil_rig.scenario.sources import KINDS, WrongSetting

_NEEDED = {"kind", "bus", "kva"}


def _is_whole(table: Any) -> bool:
    """So are the tables that a run has stored, which thus open without their model."""
    if not isinstance(table, dict) or not isinstance(element := table.get("element"), str):
        return True
    return table.keys() >= _NEEDED and (table.get("kw") is not None or element.lower().startswith("vsource."))


def completed(tables: Any, feeder: Any) -> Any:
    """The tables, with all that their elements and their models give. Raises WrongSetting."""
    if not isinstance(tables, list):
        return tables
    return [
        KINDS[table["kind"]].spelled_out(table)
        if isinstance(table, dict) and table.get("kind") in [*KINDS]
        else table
        for table in _with_elements(tables, feeder)
    ]


def _with_elements(tables: list[Any], feeder: Any) -> list[Any]:
    """Each table that names an element takes its name, kind, bus and ratings."""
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
        tables[place] = table
    return tables
