"""A model as a list of commands that are safe to run.

OpenDSS never sees the user's files. They are read here, redirects are followed here, and each command is
written out again in full from its parsed words. Only commands that build or solve the circuit are kept, so
nothing is left that writes a file, starts a program or loads a library.
"""

import difflib
import functools
import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dss_models.diagnostics import Diagnostic, warning
from dss_models.engine import properties, vocabulary
from dss_models.errors import ModelError
from dss_models.reading import files, legacy_fixes
from dss_models.reading.explicit_ratings import ExplicitRatings
from dss_models.reading.program import Program
from dss_models.reading.syntax import Parameter, bare, expand, parameters, quoted, without_block_comments

# Kept as they stand. A command that is neither here nor in Script._take only reports, and is left out.
_BUILDING_COMMANDS = {
    "allocateloads", "buildy", "calcvoltagebases", "clear", "close", "disable", "enable", "init",
    "interpolate", "makebuslist", "makeposseq", "open", "reconductor", "reduce", "remove", "reprocessbuses",
    "reset", "setbusxy", "setkvbase", "setloadandgenkv",
}  # fmt: skip
_SAME_AS = {"clearall": "clear", "estimate": "allocateloads", "m": "more", "~": "more"}
# The options of Set that bear on a snapshot power flow, or on the dispatch of the DER.
_BUILDING_OPTIONS = {
    "%growth", "%normal", "algorithm", "allocationfactors", "allowduplicates", "basefrequency", "bus",
    "cfactors", "cktmodel", "controlmode", "defaultbasefrequency", "defaultdaily", "defaultyearly",
    "earthmodel", "frequency", "genmult",
    "keeplist", "keepload", "loadmodel", "loadmult", "longlinecorrection", "maxcontroliter", "maxiterations",
    "miniterations", "numallociterations", "pricecurve", "pricesignal", "reduceoption", "terminal", "tolerance",
    "voltagebases", "year", "zmag", "zonelock",
}  # fmt: skip
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_LEFT_OUT = {"debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata"}
_DATA_FILES = {"csvfile", "pqcsvfile", "sngfile", "dblfile"}
# For each class whose Action can write a file, the first letters of the actions that do not.
_QUIET_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "monitor": "", "energymeter": "ar"}
_BUSES = {"bus1", "buses"}

_VARIABLE = re.compile(r"(?<![^\s,=|(\[{\"'])@[^\s,=|.^)\]}\"']+")
_DEEPEST_REDIRECT = 50
_SHAPED_MODES = {"da": "daily", "d": "daily", "du": "duty"}


@functools.cache
def _property_names(kind: str) -> tuple[str, ...]:
    if kind not in properties():
        raise ModelError(f'OpenDSS has no class "{kind}"')
    return tuple(properties()[kind])


def _named(given: list[Parameter], names: tuple[str, ...], what: str) -> Iterator[Parameter]:
    """Each value under its full name. One without a name takes the name after the last."""
    last = None
    for word, value in given:
        if word:
            name = expand(word, names)
        else:
            following = names.index(last) + 1 if last else 0
            name = names[following] if following < len(names) else None
        if name is None:
            near = "".join(
                f'; is "{each}" meant?' for each in difflib.get_close_matches(word, names, 1, 0.75)
            )
            raise ModelError(f'"{word or bare(value)}" is not {what}{near}')
        last = name
        yield name, value


def _joined(given: list[Parameter]) -> str:
    return " ".join(f"{name}={value}" if name else value for name, value in given)


def _moved_paths(master: Path) -> dict[str, Path]:
    """A copy of a model says, in a file beside its master, where the files that it names in full now are."""
    with suppress(OSError, ValueError, AttributeError, TypeError):
        paths = json.loads(master.with_name(f"{master.name}.paths.json").read_bytes())
        return {name: master.parent / path for name, path in paths.items()}
    return {}


class Script:
    """A master file and all that it reads, as a `Program`. Raises ModelError."""

    def __init__(self, master: Path) -> None:
        self.master = master
        self.diagnostics: list[Diagnostic] = []
        self.stated = ExplicitRatings()
        # Whose shapes the model asks to follow: "daily", "yearly", "duty" or "".
        self.mode = ""
        # The units whose behaviour lies in a library, as "generator.name".
        self.user_models: set[str] = set()
        # Each (class, property) that it sets anywhere, with the last value. Options have the class "set", and
        # commands the class "command".
        self.given: dict[tuple[str, str], str] = {}
        # Every file that was read, and what each full path in the model was found as.
        self.files: list[Path] = []
        self.full_paths: dict[str, Path] = {}
        self.program = Program(self._warn)
        self._moved = _moved_paths(master)
        self._hash = hashlib.sha256()
        self._said: set[str] = set()
        self._variables: dict[str, str] = {}
        self._reading: list[Path] = []
        self._folder = master.parent
        self._kind = self._name = self._origin = ""
        try:
            self._read(master)
        except ModelError as error:
            raise ModelError(f"{self._origin or master}: {error}") from None
        self.digest = self._hash.hexdigest()

    def _warn(self, code: str, message: str, origin: str = "") -> None:
        if (found := warning(code, f"{origin or self._origin}: {message}")) not in self.diagnostics:
            self.diagnostics.append(found)

    def _warn_once(self, code: str, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._warn(code, message)

    def _bytes(self, path: Path) -> bytes:
        try:
            data = path.read_bytes()
        except OSError as error:
            raise ModelError(f'cannot read "{path.name}": {error.strerror}') from None
        self.files.append(path)
        self._hash.update(hashlib.sha256(data).digest())
        return data

    def _find(self, word: str) -> Path:
        name = bare(word)
        return self._noted(name, self._moved.get(name) or self._search(name))

    def _noted(self, name: str, path: Path) -> Path:
        if files.is_full(name):
            self.full_paths[name] = path
        return path

    def _search(self, name: str) -> Path:
        for folder in (self._folder, self._reading[-1].parent):
            for spelling in (name, f"{name}.dss"):
                if (path := files.find(folder, spelling)) and path.is_file():
                    return path
        if path := files.find_moved(self._folder, name):
            self._warn("moved-file", f'"{name}" is not on this machine, so {path} is read in its place')
            return path
        raise ModelError(f'the file "{name}" is missing')

    def _read(self, path: Path) -> None:
        if path.resolve() in self._reading or len(self._reading) > _DEEPEST_REDIRECT:
            raise ModelError(f'"{path.name}" redirects to itself')
        lines = files.lines_of(self._bytes(path))
        self._reading.append(path.resolve())
        self._folder = path.parent
        shown = os.path.normpath(path)
        for number, line in without_block_comments(lines):
            self._origin = f"{shown}, line {number}"
            if "2." in line and (renamed := legacy_fixes.todays_classes(line)) != line:
                line = renamed
                self._warn_once("legacy-name", "classes such as PVSystem2 are read as today's, without the 2")
            if given := parameters(re.sub(r"^\s*~", "~ ", line) if "~" in line else line):
                self._take(given)
        self._reading.pop()

    def _emit(self, command: str) -> None:
        if not command.isascii():  # OpenDSS ignores the case of ASCII letters only.
            command = re.sub(r"[A-Za-z]?[^\x00-\x7f]+", lambda match: files.fold(match[0]), command)
        self.program.commands.append((self._origin, command))

    def _take(self, given: list[Parameter]) -> None:
        if self._variables:
            given = [(name, self._substituted(value)) for name, value in given]
        (key, word), rest = given[0], given[1:]
        if key:  # As in Transformer.reg1.taps=[1 1.05].
            target, _, key = self._substituted(key).rpartition(".")
            self._edit("edit", target, [(key, word), *rest])
            return
        command = expand(bare(word).lower(), vocabulary()[0])
        if command is None:
            raise ModelError(f'"{word[:40]}" is not an OpenDSS command')
        command = _SAME_AS.get(command, command)
        self.given["command", command] = ""
        if command in ("new", "edit", "batchedit", "select", "redirect", "compile") and not rest:
            raise ModelError(f"{word} names nothing")
        match command:
            case "new" | "edit" | "batchedit":
                self._edit(command, bare(rest[0][1]), rest[1:])
            case "more":
                self._edit("edit", "", rest)
            case "select":
                self._select(bare(rest[0][1]))
            case "set":
                self._set(rest)
            case "solve":
                self._set(rest)
                self._emit("solve")
            case "redirect" | "compile":
                folder, path = self._folder, self._find(rest[0][1])
                self._read(path)
                self._folder = folder if command == "redirect" else path.parent
            case "cd" if rest:
                self._change_folder(rest[0][1])
            case "var":
                self._variables.update((name, value) for name, value in rest if name)
            case "buscoords" | "latlongcoords" if rest:
                try:
                    self._emit(f"{command} {self._stage(rest[0][1], binary=False)}")
                except ModelError as error:
                    self._warn("no-coordinates", f"{error}, so its buses have no coordinates")
            case "doscmd":
                self._warn("shell-command", "a shell command was not run")
            case "rephase":
                raise ModelError(
                    "Rephase writes files and is not run; save the rephased circuit and give that"
                )
            case _ if command in _BUILDING_COMMANDS:
                # These crash the engine until a solve has traced the zones.
                if command in ("reduce", "remove"):
                    self._emit("solve")
                self._emit(f"{command} {_joined(rest)}")

    def _substituted(self, value: str) -> str:
        if (whole := self._variables.get(value.lower())) is not None:
            return whole
        text = _VARIABLE.sub(lambda match: bare(self._variables.get(match[0].lower(), match[0])), value)
        # What a variable holds must not break the word into several.
        return text if parameters(text) == [("", text)] else quoted(bare(text))

    def _change_folder(self, word: str) -> None:
        folder = self._moved.get(bare(word)) or files.find(self._folder, bare(word))
        if folder and folder.is_dir():
            self._folder = self._noted(bare(word), folder)

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        self._kind, self._name = (kind.lower(), name) if dot else (self._kind, target)
        if self._kind == "circuit":
            self._kind, self._name = "vsource", "source"

    def _set(self, given: list[Parameter]) -> None:
        for name, value in _named(given, vocabulary()[1], "an option of Set"):
            self.given["set", name] = bare(value)
            if name in _BUILDING_OPTIONS:
                self._emit(f"set {name}={value}")
            elif name == "datapath":
                self._change_folder(value)
            elif name in ("object", "element"):
                self._select(bare(value))
            elif name in ("class", "type"):
                self._kind = bare(value).lower()
            elif name == "seasonrating":
                self.stated.seasonal = bare(value).lower().startswith(("y", "t"))
            elif name == "seasonsignal":
                self.stated.signal = files.fold(bare(value))
            elif name == "mode":
                self._set_mode(bare(value).lower())
            elif name == "loadshapeclass":
                self.mode = expand(bare(value).lower(), ("daily", "yearly", "duty")) or self.mode

    def _set_mode(self, mode: str) -> None:
        # A closing snapshot or fault study does not unsay that the units have shapes to follow.
        if shaped := _SHAPED_MODES.get(mode[:2]) or ("yearly" if mode.startswith("y") else ""):
            self.mode = shaped
            self._warn_once(
                "shaped-mode",
                f"mode={shaped}: PV, storage and generators follow their shapes, and loads do not",
            )
        elif not mode.startswith("s"):
            self._warn_once("other-mode", f"mode={mode} is set aside: every solve is a power flow")

    def _edit(self, command: str, target: str, given: list[Parameter]) -> None:
        if target:
            self._select(target)
        if not self._kind:
            raise ModelError("there is no circuit or element yet for this line to edit")
        kept = []
        names, unit = _property_names(self._kind), f"{self._kind}.{files.fold(self._name)}"
        if command == "new":
            self.program.defined[self._kind, files.fold(self._name)] = self._origin
        given = [(word and self._renamed(word), value) for word, value in given]
        for name, value in _named(given, names, f"a property of {self._kind}"):
            self.given[self._kind, name] = value
            if self._kind in legacy_fixes.SWITCHES:
                name, value = self._switch_setting(name, value)
            self.program.may_have_ideal |= legacy_fixes.may_be_ideal(self._kind, name, value)
            if name == "like" and f"{self._kind}.{files.fold(bare(value))}" in self.user_models:
                self.user_models.add(unit)
            if name == "model" and legacy_fixes.is_user_model(self._kind, value):
                self.user_models.add(unit if command != "batchedit" else f"{self._kind}.*")
                kept.append((name, "1"))
            elif name == "model":
                self.user_models.discard(unit)
                kept.append((name, value))
            elif name in _LIBRARIES:
                if bare(value).lower() != "none":
                    self._warn("library", f'the library "{bare(value)}" was not loaded')
                    if self._kind == "capcontrol":  # It has no model number: the library alone takes it over.
                        self.user_models.add(unit)
            elif name in _DATA_FILES:
                kept.append((name, self._stage(value, binary="csv" not in name)))
            elif name == "action" and self._kind in _QUIET_ACTIONS:
                if bare(value)[0].lower() in _QUIET_ACTIONS[self._kind]:
                    kept.append((name, value))
            elif command == "new" and legacy_fixes.names_nothing(name, value) and "like" not in dict(kept):
                continue
            elif name not in _LEFT_OUT:
                kept.append((name, self._array(value) if "=" in value else value))
        kept += self.stated.note(self._kind, self._name, kept, pattern=command == "batchedit")
        if command == "new" and _BUSES & properties()[self._kind].keys() and not _BUSES & dict(kept).keys():
            # Makes the engine list its buses again. It crashes on an element that it has not placed.
            kept = [("enabled", "no"), ("enabled", "yes"), *kept]
        new_circuit = command == "new" and target.lower().startswith("circuit.")
        self._emit(
            f"{command} {quoted(target if new_circuit else f'{self._kind}.{self._name}')} {_joined(kept)}"
        )

    def _renamed(self, word: str) -> str:
        if (name := legacy_fixes.todays_property(self._kind, word)) != word:
            self._warn_once("legacy-name", f"{self._kind}'s {word} is read as {name}, its name today")
        return name

    def _switch_setting(self, name: str, value: str) -> Parameter:
        if (word := legacy_fixes.todays_position(name, value)) != value:
            self._warn_once(
                "legacy-name", f"{self._kind}'s {name}={bare(value)} is read as {bare(word)}, its name today"
            )
        if (self._kind, name) == ("fuse", "action"):  # The engine writes past its own memory on this one.
            return "state", f"[{' '.join([bare(word)] * 3)}]"
        return name, word

    def _array(self, value: str) -> str:
        """Any array may be given as (file=name column=2), (sngfile=name) or (dblfile=name)."""
        inner = parameters(bare(value))
        form = expand(inner[0][0], ("file", "sngfile", "dblfile")) if inner and inner[0][0] else None
        if form is None:
            return value
        return quoted(_joined([(form, self._stage(inner[0][1], binary=form != "file")), *inner[1:]]))

    def _stage(self, word: str, *, binary: bool) -> str:
        data = self._bytes(self._find(word))
        if not binary:
            data = files.fold("\n".join(files.lines_of(data)).rstrip() + "\n").encode()
        name = f"data{len(self.program.data)}"
        self.program.data[name] = data
        return name
