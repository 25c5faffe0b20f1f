"""The words of an OpenDSS command line."""

import functools
import re
from collections.abc import Iterator

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_WORD = r"""\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|"[^"]*"?|'[^']*'?|(?:[^ \t,=!/]+|/(?!/))*"""
_PARAMETER = re.compile(rf"[ \t]*({_WORD})[ \t]*(?:=[ \t]*({_WORD})[ \t]*)?,?")

Parameter = tuple[str, str]


def parameters(line: str) -> list[Parameter]:
    """(lower-case name or "", value with its quotes), up to a comment or, as in OpenDSS, an empty value."""
    found = []
    for match in _PARAMETER.finditer(line):
        first, second = match.groups()
        name, value = ("", first) if second is None else (bare(first).lower(), second)
        if not bare(value):
            break
        closer = _CLOSERS.get(value[0])
        found.append((name, value + closer if closer and value[-1] != closer else value))
    return found


def bare(word: str) -> str:
    """A word without its quotes or brackets."""
    closer = _CLOSERS.get(word[:1])
    return word[1:].removesuffix(closer) if closer else word


def quoted(text: str) -> str:
    """`text` as one word, whatever it holds."""
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return opener + text + closer
    return '"' + text.replace('"', "") + '"'


@functools.lru_cache(maxsize=4096)
def expand(word: str, names: tuple[str, ...]) -> str | None:
    """The name that `word` spells, or else the first that it abbreviates."""
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def without_block_comments(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines. A block comment takes the whole of the lines on which it opens and closes."""
    inside = False
    for number, line in enumerate(lines, 1):
        inside = inside or line.lstrip().startswith("/*")
        if not inside:
            yield number, line
        elif "*/" in line:
            inside = False
