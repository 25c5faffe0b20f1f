"""The input bundle: the files that a sweep's scenarios name, packed for workers that cannot see them."""

import hashlib
import io
import math
import os
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from hil_rig.experiment.inputs import gather
from hil_rig.scenario.settings import Scenario

_FILE_SETTINGS = ("feeder", "customers", "capacity_profile", "load_shapes", "algorithm", "scan")
_PACKED = "packed-"


class Packer:
    """Builds the bundle. Each input goes in a folder named for its digest, so equal scenarios have equal inputs."""

    def __init__(self) -> None:
        self._values: dict[tuple[str, str], str] = {}
        self._files: dict[str, bytes] = {}

    def packed(self, scenario: Scenario) -> Scenario:
        """The scenario, with each file named by its path in the bundle."""
        values = {name: getattr(scenario, name) for name in _FILE_SETTINGS}
        return replace(
            scenario,
            **{name: self._pack(name, value) for name, value in values.items() if isinstance(value, str)},
        )

    @property
    def digests(self) -> list[str]:
        return list(self._values.values())

    def bundle(self) -> bytes:
        if not self._files:
            return b""
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, content in self._files.items():
                archive.writestr(name, content)
        return packed.getvalue()

    def _pack(self, name: str, value: str) -> str:
        if (name, value) not in self._values:
            with scratch() as folder:
                gathered = gather(replace(Scenario(), **{name: value}), folder, math.inf, required=True)
                files = {
                    file.relative_to(folder).as_posix(): file.read_bytes()
                    for file in sorted(folder.glob("*/**/*"))
                    if file.is_file()
                }
            digest = hashlib.sha256()
            for path, content in files.items():
                digest.update(path.encode(errors="replace") + hashlib.sha256(content).digest())
            home = _PACKED + digest.hexdigest()[:16]
            self._files |= {f"{home}/{path}": content for path, content in files.items()}
            self._values[name, value] = f"{home}/{gathered.copies[name]}" if gathered.copies else value
        return self._values[name, value]


class Unpacked:
    """A bundle's files on this machine's disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def located(self, scenario: Scenario) -> Scenario:
        values = {name: str(getattr(scenario, name)) for name in _FILE_SETTINGS}
        return replace(
            scenario,
            **{
                name: str(self._folder / value) for name, value in values.items() if value.startswith(_PACKED)
            },
        )

    def by_own_names(self, text: str) -> str:
        """The text without the folders of this copy, which differ from worker to worker."""
        for home in self._folder.glob("*/inputs"):
            for folder in (home / "model", home / "function", home):
                text = text.replace(f"{folder}{os.sep}", "")
        return text

    def forget_modules(self) -> None:
        """Unload a user's function, so that what its module keeps does not reach the next run."""
        if not any(self._folder.glob("*/inputs/function")):
            return
        home = str(self._folder)
        for name, module in list(sys.modules.items()):
            if str(getattr(module, "__dict__", {}).get("__file__")).startswith(home):
                del sys.modules[name]
        sys.path[:] = [entry for entry in sys.path if not entry.startswith(home)]


@contextmanager
def unpacked(bundle: bytes) -> Iterator[Unpacked]:
    with scratch() as folder:
        if bundle:
            with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
                archive.extractall(folder)
        yield Unpacked(folder)


@contextmanager
def scratch() -> Iterator[Path]:
    with TemporaryDirectory(prefix="hil-rig-sweep-", ignore_cleanup_errors=True) as folder:
        yield Path(folder).resolve()
