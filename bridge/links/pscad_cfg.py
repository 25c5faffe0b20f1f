"""The `.cfg` file that PSCAD writes for a co-simulation client.

The vendor's library passes over every mistake in it in silence, so it is checked here and given a clean copy.
"""

import codecs
import locale
import math
import sys
from dataclasses import dataclass
from pathlib import Path

from bridge.errors import SetupError

_LARGEST_BYTES = 65536
_LONGEST_PATH = 255  # The library copies the line into Windows's 260 characters.


@dataclass(frozen=True)
class Cfg:
    client: int
    address: str
    port: int
    library: Path
    # How long PSCAD's run is, where the file says.
    duration_s: float | None

    def text(self) -> str:
        return (
            f"Version: 1\nClient: {self.client}\nAddress: {self.address}\nPort: {self.port}\n"
            f"ComFabx86: {self.library}\nComFabx64: {self.library}\nTime: {self.duration_s or 0!r}\n"
        )


def read_cfg(path: Path) -> Cfg:
    lines = (line.partition(":") for line in _read_text(path).splitlines())
    fields = {key.strip().lower(): value.strip() for key, _, value in lines}

    def field(key: str) -> str:
        if not fields.get(key.lower()):
            raise SetupError(f'{path}: there is no "{key}:" line; run the case in PSCAD to write it again')
        return fields[key.lower()]

    def whole(key: str) -> int:
        text = field(key)
        if not (text.isdecimal() and len(text) <= 5 and 0 < int(text) <= 65535):
            raise SetupError(f'{path}: {key} is "{text}", not a number from 1 to 65535')
        return int(text)

    if field("Version") != "1":
        raise SetupError(f'{path}: Version is "{field("Version")}", and only version 1 is known')
    client, address, port = whole("Client"), field("Address"), whole("Port")
    key = "ComFabx64" if sys.maxsize > 2**32 else "ComFabx86"
    library = path.absolute().parent / field(key)
    if max(len(address), len(str(library))) > _LONGEST_PATH:
        raise SetupError(f"{path}: Address and {key} may have at most {_LONGEST_PATH} characters")
    if not library.is_file():
        raise SetupError(f'{path}: {key} names "{library}", which is not a file')
    try:
        duration_s = float(fields.get("time") or 0)
    except ValueError:
        duration_s = math.nan
    if not 0 <= duration_s < 1e9:
        raise SetupError(f'{path}: Time is "{fields["time"]}", not a number of seconds')
    return Cfg(client, address, port, library, duration_s or None)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES)
    except OSError as error:
        raise SetupError(
            f"{path}: {error.strerror}; PSCAD writes cosim_<client id>.cfg in its workspace's temporary "
            "folder when the case is run"
        ) from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode(locale.getencoding(), "replace")
