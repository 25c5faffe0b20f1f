"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from hil_rig.errors import InputError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")


def read_text(path: Path | str) -> str:
    """The file's text, with no byte-order mark and with "\\n" ending its lines."""
    return as_utf8(read_bytes(path), path).decode().replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path | str, most: int = -1) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(most)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        cause = "it is a folder" if Path(path).is_dir() else error.strerror
        raise InputError(f"{path}: cannot be read: {cause}") from None


def as_utf8(data: bytes, path: Path | str) -> bytes:
    """`data` as UTF-8 with no byte-order mark. A large file that is so already is not copied."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding:
            data = data.decode(encoding).encode()
        elif not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError:
                data = _decode_legacy(data, path).encode()
    except UnicodeError:
        raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8") from None
    if b"\0" in data:
        raise InputError(f"{path}: not a text file, or a damaged one: it holds zero bytes")
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    # DOS ended a text file with Ctrl-Z, and `copy` still does.
    return data.removesuffix(b"\x1a")


def _decode_legacy(data: bytes, path: Path | str) -> str:
    """Windows-1252, or UTF-8 into which some of it was pasted."""
    # Western words have an accent here and there. Whole words of them are another script's code page.
    for word in re.finditer(rb"[\x80-\xff]{4,}", data):
        if len(set(word[0])) > 2 and _STRAY_BYTE.search(word[0].decode(errors="surrogateescape")):
            line = data.count(b"\n", 0, word.start()) + 1
            raise InputError(
                f"{path}, line {line}: text in a code page other than Windows-1252; save it as UTF-8"
            )
    text = data.decode(errors="surrogateescape")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 2 * len(_STRAY_BYTE.findall(text)) > beyond_ascii:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252")
    return _STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252"), text)
