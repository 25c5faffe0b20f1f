"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from dss_models.reading.files import wide_encoding
from hil_rig.errors import InputError
from hil_rig.tables import code_pages, diagnostics

_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_STRAY_IN_A_RUN = re.compile(
    r"[\udc80-\udcff][^\x00-\x7f\udc80-\udcff]|[^\x00-\x7f\udc80-\udcff][\udc80-\udcff]"
)


def read_text(path: Path | str, code_page: str | None = None) -> str:
    """The file's text, with no byte-order mark and with "\\n" ending its lines."""
    return decoded(read_bytes(path), path, code_page)


def decoded(data: bytes, path: Path | str, code_page: str | None) -> str:
    return as_utf8(data, path, code_page).decode().replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path | str, most: int = -1) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(most)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        cause = "it is a folder" if Path(path).is_dir() else error.strerror
        raise InputError(f"{path}: cannot be read: {cause}") from None


def check_encoding(name: str) -> None:
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f'"{name}" is not the name of an encoding, such as cp1250 or shift_jis') from None


def as_utf8(data: bytes, path: Path | str, code_page: str | None = None) -> bytes:
    """`data` as UTF-8 with no byte-order mark. A large file that is so already is not copied.

    `code_page` is for a file that is not Unicode. Without it, that is guessed.
    """
    encoding = wide_encoding(data)
    try:
        if encoding:
            data = data.decode(encoding).encode()
        elif not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError:
                data = _decode_legacy(data, path, code_page).encode()
    except UnicodeError:
        raise InputError(f"{path}: not text in {encoding}, as it begins; save it as UTF-8") from None
    if b"\0" in data:
        raise InputError(f"{path}: not a text file, or a damaged one: it holds zero bytes")
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    # DOS ended a text file with Ctrl-Z, and `copy` still does.
    return data.removesuffix(b"\x1a")


def _decode_legacy(data: bytes, path: Path | str, code_page: str | None) -> str:
    """Text in a code page, or UTF-8 into which some was pasted."""
    data = data.removeprefix(codecs.BOM_UTF8)
    if not code_page:
        text = data.decode(errors="surrogateescape")
        if _is_mostly_utf8(text):
            diagnostics.note(
                "encoding", f"{path}: the bytes in it that are not UTF-8 are read as {code_pages.WESTERN}"
            )
            return _STRAY_BYTE.sub(
                lambda stray: bytes([ord(stray[0]) & 0xFF]).decode(code_pages.WESTERN, errors="replace"), text
            )
        code_page, word = code_pages.guess(data)
        diagnostics.note(
            "encoding", f'{path}: read as {code_page}, as in "{word}"; if that is garbled, give --encoding'
        )
    try:
        return data.decode(code_page)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not text in {code_page}; give its --encoding, or save it as UTF-8"
        ) from None


def _is_mostly_utf8(text: str) -> bool:
    """In an Asian code page many pairs of bytes are UTF-8 by chance, but they lie right beside stray ones."""
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return 2 * len(_STRAY_BYTE.findall(text)) <= beyond_ascii and not _STRAY_IN_A_RUN.search(text)
