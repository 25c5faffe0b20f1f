"""Which code page a file that is not Unicode was saved in.

A table has few words, too few for a detector's statistics alone. So the detector sees only the words
beyond ASCII, and a reading that gives impossible words is ruled out whatever its score.
"""

import codecs
import re
import unicodedata
from itertools import islice, pairwise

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


def guess(data: bytes) -> tuple[str, str]:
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
