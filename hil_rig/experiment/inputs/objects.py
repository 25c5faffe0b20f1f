"""DataFrames, functions and live circuits, written as the files that any other run reads.

So they are checked by the same readers, reach the controller's process, and end up in the run's folder.
"""

import base64
import inspect
import re
import sys
import tempfile
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from dss_models import ModelError
from hil_rig.errors import InputError, RigError
from hil_rig.experiment.inputs.modules import is_installed, is_library
from hil_rig.tables.cells import as_text

_PREFIX = "hil-rig-objects-"
_IN_TEXT = re.compile(rf"{re.escape(tempfile.gettempdir())}[\\/]{_PREFIX}\w+[\\/]([\w.]+)")
_LOADER = '''\
"""A function that was given to hil_rig.run, pickled by Python {python}. It needs that version to load."""

import base64
import pickle

{source}{name} = pickle.loads(base64.b64decode("""
{pickled}"""))
'''


@contextmanager
def as_files(settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """`settings`, with each object replaced by the path of a file that lasts as long as the context."""
    files = dict(settings)
    with tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True) as temporary:
        folder = Path(temporary)
        try:
            for name, value in settings.items():
                if value is None or isinstance(value, (str, PathLike)):
                    continue
                if name in ("customers", "capacity_profile", "load_shapes") and hasattr(value, "to_csv"):
                    files[name] = _write_table(value, folder / f"{name}.csv")
                elif name == "algorithm" and callable(value):
                    files[name] = _write_function(value, folder / "given_function.py")
                elif name == "scan" and callable(value):
                    files[name] = _write_function(value, folder / "given_scan.py", name)
                elif name == "feeder" and hasattr(value, "dss_lib"):
                    files[name] = _write_circuit(value, folder / "live_circuit.dss")
            yield files
        except RigError as error:
            error.args = (by_own_name(str(error)),)
            raise


def is_temporary(setting: str) -> bool:
    return bool(_IN_TEXT.search(setting))


def by_own_name(line: str) -> str:
    """A message that speaks of the user's object, and not of its file."""
    if not (found := _IN_TEXT.search(line)):
        return line
    if not found[1].endswith(".csv"):
        return _IN_TEXT.sub(r"\1", line).replace("given_function.py:", "").replace("given_scan.py:", "")
    line = line.replace(found[0], f"the DataFrame {found[1].removesuffix('.csv')}").replace(", row 1:", ":")
    return re.sub(r"\brow (\d+)", lambda row: f"iloc[{int(row[1]) - 2}]", line)


def _write_table(given: Any, path: Path) -> str:
    import pandas as pd

    from hil_rig.tables.sheets import cell_text

    profile, unnamed = path.stem != "customers", "all" if path.stem == "load_shapes" else "capacity_kva"
    frame = given.to_frame(given.name or unnamed) if isinstance(given, pd.Series) else given
    if any(frame.index.names):
        frame = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
    elif profile:
        if frame.shape[1] == 1 or isinstance(frame.index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
            # pandas's own 0, 1, 2 are no times.
            frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index(names="time")
    elif not pd.api.types.is_numeric_dtype(frame.index) and frame.index.nlevels == 1:
        # The least of the headings for an id, so that a column of ids comes before it.
        frame = frame.reset_index(names="description", allow_duplicates=True)

    def written(column: "pd.Series[Any]") -> "pd.Series[Any]":
        if column.dtype.kind == "m":
            return column.map(lambda span: f"{span.total_seconds()!r} s", na_action="ignore")
        if column.dtype.kind in "biu":
            return column
        # Bus 632 must not become 632.0, which is its neutral.
        cells = column.astype(object)
        return cells.map(
            lambda cell: as_text(cell) if isinstance(cell, str) else cell_text(cell), na_action="ignore"
        )

    table = pd.DataFrame({index: written(frame.iloc[:, index]).array for index in range(frame.shape[1])})
    headings = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    table.to_csv(
        path, header=list(map(as_text, headings)), index=False, lineterminator="\n", errors="replace"
    )
    return str(path)


def _write_function(function: Any, path: Path, setting: str = "algorithm") -> str:
    import cloudpickle  # type: ignore[import-untyped]

    name = getattr(function, "__name__", type(function).__name__)
    name = name if name.isidentifier() else "function"
    # What comes from the user's own modules is stored whole, since they will not be there for a repeat.
    homes = [Path.cwd(), *(file.parent for file in [_file_of(inspect.getmodule(function))] if file)]
    own = [
        module
        for module_name, module in list(sys.modules.items())
        if (file := _file_of(module)) and any(map(file.is_relative_to, homes)) and not is_installed(file)
        and module.__name__ == module_name and not is_library(module_name)
        and module_name not in cloudpickle.list_registry_pickle_by_value()
    ]  # fmt: skip
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickled = base64.encodebytes(cloudpickle.dumps(function)).decode()
    except Exception as error:
        why = "runs in a process of its own, and cannot be sent there"
        if setting == "scan":
            why = "is copied for each run and rerun, and cannot be"
        raise InputError(f'{setting} "{name}" {why}: {error}') from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    source = ""
    with suppress(OSError, TypeError):
        source = textwrap.indent(inspect.getsource(function).rstrip() + "\n", "# ", lambda _: True)
    python = "{}.{}".format(*sys.version_info)
    path.write_text(_LOADER.format(python=python, source=source, name=name, pickled=pickled), "utf-8")
    return f"{path}:{name}"


def _file_of(module: object) -> Path | None:
    # Not getattr, which wakes modules that load on first use.
    file = vars(module).get("__file__") if inspect.ismodule(module) else None
    return Path(file) if isinstance(file, str) and file.endswith(".py") else None


def _write_circuit(circuit: Any, path: Path) -> str:
    from dss_models.reading.live import save_live

    try:
        save_live(circuit, path)
    except ModelError as error:
        raise InputError(f"feeder: {error}") from None
    return str(path)
