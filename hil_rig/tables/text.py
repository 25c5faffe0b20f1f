"""Text files in the encodings that editors and spreadsheets save.

The code page of a file that is not Unicode is guessed. A table has few words, too few for a detector's statistics
alone. So the detector sees only the words beyond ASCII, and a reading that gives impossible words is ruled out.
"""

import codecs
import re
import unicodedata
from itertools import islice, pairwise
from pathlib import Path

from dss_models.reading.files import wide_encoding
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics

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
            diagnostics.note("encoding", f"{path}: the bytes in it that are not UTF-8 are read as {WESTERN}")
            return _STRAY_BYTE.sub(
                lambda stray: bytes([ord(stray[0]) & 0xFF]).decode(WESTERN, errors="replace"), text
            )
        code_page, word = guess_code_page(data)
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


WESTERN = "cp1252"
_CANDIDATES = (
    WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp932", "gb18030",
    "cp949", "big5hkscs", "cp850", "mac-roman",
)  # fmt: skip
# The Latin code pages share most of their bytes, but one language does not mix another's letters with its own.
_ALPHABETS = (
    "àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àèéìíòóùúçï", "æøåäöéü", "áðéíóúýþæö",
    "ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ", "çğıöşüâîû",
    "ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž",
)  # fmt: skip
# Most files are Western, so another reading must be clearly the better.
_WESTERN_ODDS, _MIXED_ODDS = 1.5, 0.4
_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][\x40-\x7e\x80-\xff]*")
# Such as m³, °C and ½, which say nothing of the language.
_UNIT = re.compile(rb"(?:[cdkmN]?m[\xb2\xb3]|[\xb0\xb5][A-Za-z]?|[\x80\xa0\xa3\xbc-\xbe])")
_MOST_WORDS = 2000


def guess_code_page(data: bytes) -> tuple[str, str]:
    """The likeliest code page, and a word as it reads in that, for the user to check."""
    import chardet

    met = list(dict.fromkeys(word[0] for word in islice(_WORD.finditer(data), 10 * _MOST_WORDS)))
    words = [word for word in met if not _UNIT.fullmatch(word)]
    if not words:
        return WESTERN, met[0].decode(WESTERN)
    sample = b" ".join(words[:_MOST_WORDS])
    scores = {
        codecs.lookup(found["encoding"]).name: found["confidence"]
        for found in chardet.detect_all(sample, ignore_threshold=True, include_encodings=_CANDIDATES)
        if found["encoding"]
    }

    def merit(name: str) -> tuple[int, float]:
        text = sample.decode(name, errors="replace")
        odds = (_WESTERN_ODDS if name == WESTERN else 1.0) * (1.0 if _one_alphabet(text) else _MIXED_ODDS)
        # Code pages that read these words alike deserve the same score.
        alike = (score for other, score in scores.items() if sample.decode(other, errors="replace") == text)
        return -_oddities(text), odds * max(alike, default=0.0)

    best = max(_CANDIDATES, key=merit)
    telling = (word for word in words if word.decode(best, "replace") != word.decode(WESTERN, "replace"))
    return best, next(telling, words[0]).decode(best, errors="replace")[:40]


def _one_alphabet(text: str) -> bool:
    letters = {letter for letter in text.lower() if not letter.isascii() and _script(letter) == "LATIN"}
    return any(letters <= set(alphabet) for alphabet in _ALPHABETS)


def _oddities(text: str) -> int:
    """Bytes with no character, signs inside words, words in two alphabets, and Latin words of accents alone."""
    count = text.count("\ufffd") + sum(unicodedata.category(sign) in ("Cc", "Co") for sign in text)
    for before, sign, after in zip(text, text[1:], text[2:], strict=False):
        inside = before.isalpha() and after.isalpha() and not sign.isascii() and _script(before) == "LATIN"
        count += (
            inside
            and unicodedata.category(sign) in ("No", "Sc", "Sk", "Sm", "So")
            and sign not in "°\xb4\xd7"
        )
    for pair in pairwise(text):
        scripts = set(map(_script, pair)) - {""}
        count += len(scripts) == 2 and "LATIN" in scripts
    runs = re.findall(r"[^\x00-\x7f]{4,}", text)
    return count + sum("LATIN" in map(_script, run) and len(set(run)) > 2 for run in runs)


def _script(sign: str) -> str:
    return unicodedata.name(sign, "").partition(" ")[0] if sign.isalpha() and sign not in "µªº" else ""
