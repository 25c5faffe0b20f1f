"""A server's journal: what it has to tell the stepping process, a line of JSON each, on disk as it happens."""

from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

EntryKind = Literal["ready", "error", "request", "news", "order", "late", "refused"]


class Entry(NamedTuple):
    """`stamp_ns` is of `time.perf_counter_ns`, which all processes share.

    | kind    | text           | value                                          |
    | ready   | where it is    |                                                |
    | error   | the cause      | the exit status that it calls for              |
    | request |                | the usual time between the client's polls, ns  |
    | news    |                | the `PointSnapshot.news` that was read a first time |
    | order   | the point      | its new value                                  |
    | late    |                | how long the server was held up until then, ns |
    | refused | why, of one    | how many messages, since the last such entry   |
    """

    kind: EntryKind
    stamp_ns: int
    text: str = ""
    value: float = 0.0


_DECODER = msgspec.json.Decoder(Entry)


def encoded(entry: Entry) -> bytes:
    return msgspec.json.encode(entry) + b"\n"


class JournalReader:
    """Follows a journal as it grows. Unlike a pipe, a file never blocks either end."""

    def __init__(self, path: Path) -> None:
        self._file, self._part = path.open("rb", buffering=0), b""

    def take(self, most_bytes: int = 16_384) -> list[Entry]:
        """The next entries. A flood is taken over several calls."""
        if not (new := self._file.read(most_bytes)):
            return []
        *lines, self._part = (self._part + new).split(b"\n")
        return [_DECODER.decode(line) for line in lines]

    def close(self) -> None:
        self._file.close()
