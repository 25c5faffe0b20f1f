"""A trace file's channels: what each measures, by its unit and its name; and which of them are judged.

To judge a current as a voltage gives a false trip, but to leave out a voltage could give a false pass. So a
channel is set aside only for a unit or a name that says it is something else.
"""

import re
from collections.abc import Callable, Collection, Sequence
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.header import listing
from hil_rig.tables.headings import KVA, KVAR, KW, bare_key, key


class TraceChannel(NamedTuple):
    number: int
    name: str
    group: str = ""
    unit: str = ""
    # Whether the format itself says that this is no phase's voltage and no frequency.
    other: bool = False

    @property
    def label(self) -> str:
        return self.name or f"#{self.number}"


class ChannelValues(NamedTuple):
    """The chosen channels, in the file's own units."""

    time_s: Floats
    values: list[Floats]
    # The file and row of (sample, channel), for messages.
    where: Callable[[int, int], str]


class TraceFile(NamedTuple):
    """An opened file of any format: its channels, and the way to read some of them."""

    path: Path
    channels: list[TraceChannel]
    read: Callable[[Sequence[TraceChannel]], ChannelValues]
    # A simulation saves many buses and machines, so its voltages cannot all be taken for one generator's.
    simulation: bool = False
    nominal_hz: float | None = None
    # The channels that are listed, and whose values are not at hand.
    absent: Collection[TraceChannel] = ()
    # Of channels that the user did not name, those that are no table's column of comments.
    without_comments: Callable[[Sequence[TraceChannel]], list[TraceChannel]] = list


def in_any_case(path: Path) -> Path:
    """The file of this name in any letter case, since files from Windows may differ in that."""
    if path.exists():
        return path
    return next((other for other in path.parent.glob("*") if other.name.lower() == path.name.lower()), path)


TO_KV = {"kv": 1.0, "v": 1e-3, "volt": 1e-3, "volts": 1e-3, "kvrms": 1.0}
TO_PU = {"pu": 1.0, "%": 0.01}
# Not A or W, which also name phases.
OTHER_UNITS = {
    *KW,
    *KVAR,
    *KVA,
    "ka",
    "amps",
    "watts",
    "neutralvolts",
    "deg",
    "rad",
    "rpm",
    "hzs",
    "kwh",
    "nm",
} - {"w", "va"}

_WORD = re.compile(r"[A-Z]?[a-z]+[0-9]*|[A-Z]+(?![a-z])[0-9]*|[0-9]+")
_VOLTAGE = re.compile(r"volt\w*|[uv](?:[abcn]{1,3}|rms|mag|m|t|s|l|ll|ln|pu|pcc|bus)?[0-9]*|e[abc]")
_FREQUENCY = re.compile(r"freq\w*|f|hz|f(?:pu|hz|pll|pcc|sys|grid|meas|bus|gen)")
# These say that even "V" or "f" beside them is not the applicable one.
_DERIVED = re.compile(
    r"ang|angle|rocof|df|dfdt|thd|neutral|residual|3[uv]0|[uv]ng?|[uv]?dc|[fuv]ref|setpoint"
)
_OTHER = re.compile(
    r"currents?|amps?|power|torque|speed|omega|soc|pf|temp|temperature|t[em]|wpu|efd|kwh?|k?var|kva|mw|mvar"
)
# A current or a power, and what such a symbol is usually followed by. PCC, PV and Island are not among them.
_SYMBOL = re.compile(
    r"[ipqs](?:abc|ab|bc|ca|[a-glmnqrst]|rms|pu|gen|inv|load|grid|out|ref|ord|dc|ac|pcc|pv|src|source|mag|tot"
    r"|total|mech|elec|conv|batt?|bess|line|meas|mot|motor|rotor|stator|ibr|der|dg|max|min|avg|bus|sum|net)?"
    r"[0-9]*(?:rms|pu)?"
)


class Kind(Enum):
    VOLTAGE = "a voltage"
    FREQUENCY = "a frequency"
    OTHER = "not a voltage"
    UNKNOWN = "unknown"


def kinds_of(channels: Sequence[TraceChannel]) -> dict[TraceChannel, Kind]:
    names = {bare_key(channel.name) for channel in channels}
    return {channel: _kind(channel, names) for channel in channels}


def _kind(channel: TraceChannel, names: set[str]) -> Kind:
    unit, name = key(channel.unit), bare_key(channel.name)
    text = re.sub(r"[(\[].*?[)\]]", " ", channel.name)
    # "Iabc" is one word, "PhaseCurrent" two, and "IaRMS" either.
    parts = re.findall(r"[^\W_]+", text.lower())
    words = [*parts, *(word.lower() for word in _WORD.findall(text) if len(word) > 3)]
    if not words:
        words = parts = [""]

    def has(pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, words))

    # What follows v_pu is a name of the user's, which may be anything.
    if parts[:2] == ["v", "pu"]:
        return Kind.VOLTAGE
    if channel.other or unit in OTHER_UNITS or has(_DERIVED):
        return Kind.OTHER
    if unit == "hz" or (unit == "rads" and (has(_FREQUENCY) or parts[0] in ("w", "omega", "ω"))):
        return Kind.FREQUENCY
    # The U of I_U and the VA of S_VA are no voltages.
    marks_a_symbol = parts[0] in ("i", "p", "q", "s", "current") and "volt" not in name
    if has(_VOLTAGE) and not marks_a_symbol:
        return Kind.VOLTAGE
    if unit in TO_KV and not marks_a_symbol and name[:1] != "i":
        return Kind.VOLTAGE
    if has(_FREQUENCY):
        return Kind.FREQUENCY
    # Phases may be called R, S and T, or U, V and W.
    if any(f"{before}{name[1:]}" in names for mark, before in ("sr", "wu") if name[:1] == mark):
        return Kind.UNKNOWN
    beside_its_voltage = name[:1] in ("i", "p", "q") and f"v{name[1:]}" in names
    if _SYMBOL.fullmatch(parts[0]) or parts[0] == "w" or beside_its_voltage or has(_OTHER) or unit == "rads":
        return Kind.OTHER
    return Kind.VOLTAGE if name[:1] == "v" or unit in TO_KV else Kind.UNKNOWN


def meter_of(channel: TraceChannel) -> tuple[str, str]:
    """A channel's group and meter. PSCAD saves the phases of one meter as Vs:1, Vs:2 and Vs:3."""
    return channel.group, re.sub(r":[0-9]+(?=\s*(?:[(\[].*)?$)", "", channel.name)


def is_number(name: str) -> bool:
    return bool(re.fullmatch(r"#[0-9]+|PGB\([0-9]+\)", name.strip()))


def find(path: Path, offered: Sequence[TraceChannel], name: str, numbered: str) -> list[TraceChannel]:
    """One channel, or all the phases of one meter. `numbered` is how the format writes a channel's number."""

    def described(channel: TraceChannel) -> str:
        return f"{channel.group}:{channel.name}" if channel.group else channel.name

    def unitless(channel: TraceChannel) -> str:
        unit = key(channel.unit)
        return key(channel.name).removesuffix(unit) if unit in (*TO_KV, *TO_PU, "hz") else ""

    def meter_names(channel: TraceChannel) -> tuple[str, ...]:
        group, meter = meter_of(channel)
        return (bare_key(meter), bare_key(group + meter)) if meter != channel.name else ()

    name = name.strip()
    exact = [c for c in offered if name in (c.name, described(c), numbered.format(c.number), f"#{c.number}")]
    any_case = [c for c in offered if name.casefold() in (c.name.casefold(), described(c).casefold())]
    loose = [c for c in offered if (key(name) or None) in (key(c.name), bare_key(c.name), unitless(c))]
    phases = [c for c in offered if bare_key(name) in meter_names(c)]
    found = exact or any_case or phases or loose
    one_meter = (
        found is phases and len({c.group for c in found}) == 1 and len({c.name for c in found}) == len(found)
    )
    if len(found) > 1 and not one_meter:
        among = listing([f"{numbered.format(channel.number)} {described(channel)}" for channel in found])
        raise InputError(f'{path}: channel "{name}" is ambiguous; give the number of one of {among}')
    if not found:
        raise InputError(f'{path}: no channel "{name}"; the candidates: {candidates(offered, name)}')
    return found


def candidates(offered: Sequence[TraceChannel], like: str) -> str:
    """The names, with the nearest to `like` first."""
    from difflib import SequenceMatcher

    names = dict.fromkeys(channel.label for channel in offered)
    return listing(sorted(names, key=lambda name: -SequenceMatcher(None, key(like), key(name)).ratio()))


def choose(
    source: TraceFile, names: Sequence[str], frequency: str | None
) -> tuple[list[TraceChannel], list[TraceChannel], bool]:
    """The voltages and the frequencies to read, and whether those frequencies are surely the same generator's."""
    kinds = kinds_of(source.channels)
    voltages, frequencies = _named(source, kinds, names, frequency)
    guessed = not voltages
    if guessed:
        voltages = [channel for channel in _every_voltage(source, kinds) if channel not in frequencies]
    elif left_out := _other_phases(source, voltages):
        diagnostics.warn(
            "phase-left-out", f"not judged, though phases of the same meter: {listing(left_out)}"
        )
    own = True
    if not frequencies:
        frequencies = [c for c, kind in kinds.items() if kind is Kind.FREQUENCY and c not in source.absent]
        if not (own := guessed or len(frequencies) < 2):
            advice = f"choose with --frequency from {candidates(frequencies, '')}"
            diagnostics.warn("several-frequencies", f"no frequency channel is judged; {advice}")
    if guessed:
        kept = source.without_comments([*voltages, *frequencies])
        voltages, frequencies = ([c for c in each if c in kept] for each in (voltages, frequencies))
        _report_guess(source, kinds, voltages, frequencies)
    return voltages, frequencies, own


def _named(
    source: TraceFile, kinds: dict[TraceChannel, Kind], names: Sequence[str], frequency: str | None
) -> tuple[list[TraceChannel], list[TraceChannel]]:
    """The voltages and the frequencies that the user chose."""
    numbered = "PGB({})" if source.path.suffix.lower() == ".inf" else "#{}"
    frequencies = find(source.path, source.channels, frequency, numbered) if frequency else []
    voltages = []
    for name in names:
        for channel in find(source.path, source.channels, name, numbered):
            by_unit = key(channel.unit) in OTHER_UNITS or (channel.other and key(channel.unit) not in TO_KV)
            if kinds[channel] is Kind.FREQUENCY or channel in frequencies:
                frequencies.append(channel)
            elif by_unit or (kinds[channel] is Kind.OTHER and not is_number(name)):
                cause = f"is in {channel.unit}, so it is" if by_unit else "is, by its label,"
                remedy = "" if by_unit else f'; if it is one, choose it as "#{channel.number}"'
                raise InputError(f'{source.path}: channel "{channel.name}" {cause} not a voltage{remedy}')
            else:
                voltages.append(channel)
    return list(dict.fromkeys(voltages)), list(dict.fromkeys(frequencies))


def _every_voltage(source: TraceFile, kinds: dict[TraceChannel, Kind]) -> list[TraceChannel]:
    possible = [channel for channel, kind in kinds.items() if kind in (Kind.VOLTAGE, Kind.UNKNOWN)]
    if source.simulation:
        # Va, Vb and Vc are one meter too.
        meters = {
            (group, re.sub("(?i)(?<=^[vue])[abc]", "", name)) for group, name in map(meter_of, possible)
        }
        if len(meters) != 1:
            ranked = sorted(source.channels, key=lambda channel: kinds[channel] is not Kind.VOLTAGE)
            raise InputError(
                f"{source.path}: choose the voltages with --channel, from {candidates(ranked, '')}"
            )
    return possible


def _other_phases(source: TraceFile, voltages: Sequence[TraceChannel]) -> list[str]:
    meters = {meter_of(channel) for channel in voltages if meter_of(channel)[1] != channel.name}
    names = {channel.name for channel in voltages}
    return [c.name for c in source.channels if meter_of(c) in meters and c.name not in names]


def _report_guess(
    source: TraceFile,
    kinds: dict[TraceChannel, Kind],
    voltages: list[TraceChannel],
    frequencies: list[TraceChannel],
) -> None:
    others = [channel.label for channel in source.channels if channel not in (*voltages, *frequencies)]
    if not voltages:
        among = f'; if one of {listing(others)} is a voltage, choose it by number, as in --channel "#2"'
        raise InputError(f"{source.path}: no voltage column beside the time{among if others else ''}")
    if others:
        diagnostics.warn("channels-left-out", f"not judged, since they are not voltages: {listing(others)}")
    unknown = [channel.label for channel in voltages if kinds[channel] is Kind.UNKNOWN]
    if 0 < len(unknown) < len(voltages):
        diagnostics.warn(
            "channels-guessed", f"taken for voltages, though their names do not say so: {listing(unknown)}"
        )
