"""Writing a result whole or not at all."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hil_rig.errors import RunError


def write_whole(path: Path, pieces: Iterable[str]) -> Path:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding="utf-8", errors="replace") as file:
            file.writelines(pieces)
        return draft.replace(path)
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
