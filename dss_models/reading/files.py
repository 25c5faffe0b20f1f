"""A model's files: those that are bundled, and a user's, found and decoded as on the Windows that saved them."""

import codecs
import re
import unicodedata
from pathlib import Path

from dss_models.errors import ModelError

BUNDLED = ("canadian-4bus", "rbts-bus4")

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A byte order mark, a NUL, DOS's end-of-file mark, a form feed and a no-break space.
_BLANKS = re.compile("[\ufeff\x00\x1a\x0c\xa0]")


def master_path(name: str) -> Path:
    """The .dss file of a bundled feeder."""
    if name not in BUNDLED:
        raise ModelError(f'"{name}" is not a bundled feeder ({", ".join(BUNDLED)})')
    return Path(__file__).parents[1] / "feeders" / f"{name}.dss"


def fold(name: str) -> str:
    """The form in which names are compared."""
    return unicodedata.normalize("NFC", name).lower()


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, where a mark or the zero bytes show it."""
    head = data[:4096]
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def lines_of(data: bytes) -> list[str]:
    """The lines of a text in UTF-8, UTF-16, UTF-32 or cp1252."""
    if encoding := wide_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    # Line by line, since a file that several editors have touched can hold both encodings.
    return [_BLANKS.sub(" ", _decode(line)) for line in data.removeprefix(codecs.BOM_UTF8).splitlines()]


def _decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def find(folder: Path, name: str) -> Path | None:
    """What `name` means from `folder`, in any letter case and with either kind of slash."""
    path = Path(name.strip().replace("\\", "/"))
    found = folder / path.anchor
    try:
        for part in path.parts[bool(path.anchor) :]:
            if (found / part).exists():
                found /= part
                continue
            matches = sorted(entry for entry in found.iterdir() if fold(entry.name) == fold(part))
            if not matches:
                return None
            if len({entry.read_bytes() if entry.is_file() else entry for entry in matches}) > 1:
                raise ModelError(f'"{name}" could be {" or ".join(entry.name for entry in matches)}')
            found = matches[0]
    except OSError:
        return None
    return found


def is_full(name: str) -> bool:
    return re.match(r"[A-Za-z]:|[\\/]", name) is not None


def find_moved(folder: Path, name: str) -> Path | None:
    """For a full path on another machine, the file under `folder` that matches most of its end."""
    if not is_full(name):
        return None
    parts = re.split(r"[\\/]+", name)
    found = (find(folder, "/".join(parts[start:])) for start in range(1, len(parts)))
    return next((path for path in found if path and path.is_file()), None)
