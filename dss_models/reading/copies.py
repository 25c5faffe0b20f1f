"""A model's files, copied byte for byte so that the copy reads as the original does."""

import json
import os
import shutil
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from dss_models.reading.script import Script


class ModelFiles(NamedTuple):
    # The master first.
    files: list[Path]
    # What each full path that is written in the model was found as.
    full_paths: dict[str, Path]

    def copy(self, folder: Path) -> Path:
        """The files keep their places relative to each other. Returns the copy of the master."""
        # A path such as a/../b/c.dss needs a, though nothing in it is read.
        passed = [step.parent for path in self.files for step in path.parents if step.name == ".."]
        folders = [
            *(path.parent for path in self.files),
            *passed,
            *filter(Path.is_dir, self.full_paths.values()),
        ]
        shared = len(
            list(takewhile(lambda names: len(set(names)) == 1, zip(*map(_parts, folders), strict=False)))
        )

        def target(path: Path) -> Path:
            return folder.joinpath(*_parts(path)[shared:])

        for each in folders:
            target(each).mkdir(parents=True, exist_ok=True)
        for path in set(self.files):
            shutil.copyfile(path, target(path))
        master = target(self.files[0])
        if self.full_paths:
            moved = {
                name: Path(os.path.relpath(target(path), master.parent)).as_posix()
                for name, path in self.full_paths.items()
            }
            master.with_name(f"{master.name}.paths.json").write_text(json.dumps(moved, indent=1), "utf-8")
        return master


# Of the model that was read last, by its master and digest. A large one takes a second to read again.
_latest: dict[tuple[str, str | None], ModelFiles] = {}


def remember(master: str, script: "Script") -> ModelFiles:
    _latest.clear()
    _latest[master, script.digest] = found = ModelFiles(script.files, script.full_paths)
    return found


def model_files(master: str, digest: str | None = None) -> ModelFiles:
    from dss_models.reading.script import Script  # It loads OpenDSS.

    return _latest.get((master, digest)) or remember(master, Script(Path(master)))


def _parts(path: Path) -> list[str]:
    """With the drive or share as a plain folder's name, since a model may lie on several."""
    root, *rest = Path(os.path.normpath(path.absolute())).parts
    return ["".join(filter(str.isalnum, root)) or "root", *rest]
