"""A `[[source]]` that names an element of the model, and takes from it what it does not state."""

from typing import Any

from dss_models.errors import ModelError, UnitError
from hil_rig.scenario.sources import WrongSetting

_NEEDED = {"kind", "bus", "kva"}


def _is_whole(table: Any) -> bool:
    """So are the tables that a run has stored, which thus open without their model."""
    if not isinstance(table, dict) or not isinstance(element := table.get("element"), str):
        return True
    return table.keys() >= _NEEDED and (table.get("kw") is not None or element.lower().startswith("vsource."))


def completed(tables: Any, feeder: Any) -> Any:
    """The tables, each with its element's name, kind, bus and ratings. Raises WrongSetting."""
    if not isinstance(tables, list) or not isinstance(feeder, str) or all(map(_is_whole, tables)):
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
