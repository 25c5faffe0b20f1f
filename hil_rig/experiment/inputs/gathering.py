"""Copying a scenario's tables, model and function into a folder, so that it runs from there alone."""

import hashlib
import itertools
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from dss_models import BUNDLED, ModelError
from dss_models.diagnostics import Diagnostic, warning
from dss_models.reading.copies import model_files
from hil_rig.curtailment import user_function
from hil_rig.errors import InputError
from hil_rig.experiment.inputs import modules
from hil_rig.experiment.inputs.objects import is_temporary
from hil_rig.record.schema import SCENARIO_FILE
from hil_rig.scenario.files import as_toml
from hil_rig.scenario.settings import Scenario

# For one table, or a model's files together. Most mail servers take no more.
MOST_BYTES = 25_000_000


@dataclass
class Gathered:
    # By setting: its value in the folder's scenario.toml, and the SHA-256 of its files.
    copies: dict[str, str] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    # A warning for each input that the folder lacks.
    diagnostics: list[Diagnostic] = field(default_factory=list)


def gather(
    scenario: Scenario, folder: Path, most_bytes: float = MOST_BYTES, feeder_digest: str | None = None,
    required: bool = False,
) -> Gathered:  # fmt: skip
    """Write `folder`/scenario.toml, and beside it the inputs that it names by relative paths.

    No file that is there already is replaced. With `feeder_digest`, a model that was just read is not read again.
    An input that cannot be read is a warning, or an InputError if the copies are `required`.
    """
    names = itertools.chain(["inputs"], (f"inputs-{number}" for number in itertools.count(2)))
    copier = _Copier(next(folder / name for name in names if not (folder / name).exists()), most_bytes)
    for name in ("customers", "capacity_profile", "load_shapes", "feeder", "algorithm", "scan"):
        value = getattr(scenario, name)
        try:
            if name == "feeder" and value not in BUNDLED:
                copier.model(value, feeder_digest)
            elif name == "algorithm" and ":" in value and not scenario.controller:
                copier.function(name, value)
            elif name == "scan" and value and value.lower().endswith(".fmu"):
                copier.table(name, Path(value))
            elif name == "scan" and value and ":" in value:
                copier.function(name, value)
            elif name in ("customers", "capacity_profile", "load_shapes") and isinstance(value, str):
                copier.table(name, Path(value))
        except (OSError, InputError, ModelError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            if required:
                raise InputError(f"{name}: cannot read {value}: {cause}") from None
            text = f"{name}: the run's folder has no copy of {value}: {cause}"
            copier.result.diagnostics.append(warning("input-unreadable", text))
    result = copier.result
    if not (folder / SCENARIO_FILE).exists():
        folder.mkdir(parents=True, exist_ok=True)
        comments = "".join(f"# {' '.join(each.text.splitlines())}\n" for each in result.diagnostics)
        text = comments + as_toml(replace(scenario, **result.copies))
        (folder / SCENARIO_FILE).write_text(text, "utf-8", errors="replace")
    return result


def with_copies(scenario: Scenario, folder: Path, copies: Mapping[str, str]) -> Scenario:
    """The scenario, with the copy in `folder` for each input that is no longer where it was."""

    def is_there(name: str) -> bool:
        value = getattr(scenario, name)
        if name not in ("algorithm", "scan") or value.lower().endswith(".fmu"):
            return Path(value).exists()
        try:
            user_function.locate(value)
        except InputError:
            return False
        return True

    return replace(
        scenario,
        **{name: str(folder.absolute() / copy) for name, copy in copies.items() if not is_there(name)},
    )


class _Copier:
    def __init__(self, inputs: Path, most_bytes: float) -> None:
        self._inputs, self._most_bytes = inputs, most_bytes
        self._tables: dict[Path, Path] = {}
        self.result = Gathered()

    def table(self, name: str, file: Path) -> None:
        if self._fits(name, str(file), [file]):
            # One workbook may hold both tables, and two files may have one name.
            taken = (self._inputs / file.name).exists() or file.name.lower() in ("model", "function")
            copy = self._tables.setdefault(file, self._inputs / (name if taken else "") / file.name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            self._keep(name, shutil.copyfile(file, copy))

    def model(self, master: str, digest: str | None) -> None:
        model = model_files(master, digest)
        if self._fits("feeder", master, model.files):
            self._keep("feeder", model.copy(self._inputs / "model"))

    def function(self, name: str, algorithm: str) -> None:
        files, folder = modules.files_of(algorithm), self._inputs / "function"
        if files and self._fits(name, algorithm, files.values()):
            for path, file in files.items():
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, folder / path)
            own = next(iter(files))
            for package in own.parents[:-1]:  # These tell where the module's name begins.
                (folder / package / "__init__.py").touch()
            self._keep(name, folder / own, ":" + algorithm.rpartition(":")[2])

    def _keep(self, name: str, copy: Path, ending: str = "") -> None:
        self.result.copies[name] = copy.relative_to(self._inputs.parent).as_posix() + ending

    def _fits(self, name: str, value: str, files: Iterable[Path]) -> bool:
        """Whether the files are small enough to copy. An object's always are, since there is no other copy."""
        files = list(dict.fromkeys(files))
        size = sum(file.stat().st_size for file in files)
        digest = hashlib.sha256()
        for file in files:
            with file.open("rb") as opened:
                hashlib.file_digest(opened, lambda: digest)
        self.result.digests[name] = digest.hexdigest()
        if size <= self._most_bytes or is_temporary(value):
            return True
        text = (
            f"{name}: the run's folder has no copy of {value}, since {size / 1e6:,.1f} MB is over "
            f"{self._most_bytes / 1e6:g} MB; its SHA-256 digest is {digest.hexdigest()}"
        )
        self.result.diagnostics.append(warning("input-too-large", text))
        return False
