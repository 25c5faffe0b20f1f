"""Every setting of a run. A scenario file has these names; docs/scenarios.md explains them."""

from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta, Struct
from msgspec.structs import fields

from bridge.transport import BUSY_POLL_MS
from dss_models.diagnostics import Diagnostic, warning
from hil_rig.compliance import Rules, rules_for
from hil_rig.compliance.rules import TripSettings, is_frequency_element, scaling_notes
from hil_rig.errors import InputError
from hil_rig.scenario.customers import MAX_CUSTOMERS
from hil_rig.scenario.equipment import LinkSettings, Modbus
from hil_rig.scenario.relays import Protection, Stage
from hil_rig.scenario.service import Service
from hil_rig.scenario.sources import Source, Switching, named, typical_unit
from hil_rig.tables.headings import TableOptions

# The upper bounds keep out NaN and infinity, which TOML can spell, and times that overflow as nanoseconds.
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Span = Annotated[float, Meta(gt=0, le=1e9)]
Wait = Annotated[float, Meta(gt=0, le=1e6)]
Delay = Annotated[float, Meta(ge=0, le=1e8)]
PerUnit = Annotated[float, Meta(ge=0, le=10)]

# As `scan`: the orders come from outside, as those of a live controller do.
RECORDED = "recorded"
OUR_SCANS = ("gra", "gra-armed")

Part = TypeVar("Part", bound=Struct)

CheckName = Literal[
    "deadline", "capacity", "voltage", "rating", "trip", "solve", "service", "frequency", "limits", "data"
]


class TripSetting(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    threshold_pu: PerUnit | None = None
    threshold_hz: Wait | None = None
    clearing_s: Wait | None = None


class SiteLimits(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """The site's own limits, which hold at any instant outside a fault. Frequencies are in real hertz."""

    min_hz: Annotated[float, Meta(ge=20, le=1000)] | None = None
    max_hz: Annotated[float, Meta(ge=20, le=1000)] | None = None
    min_pu: Annotated[float, Meta(gt=0, le=2)] | None = None
    max_pu: Annotated[float, Meta(gt=0, le=2)] | None = None
    # Rising or falling.
    rocof_hz_s: Annotated[float, Meta(gt=0, le=1000)] | None = None

    def check_frequencies(self, nominal_hz: float) -> list[Diagnostic]:
        """A warning for a limit that looks like one for the other nominal frequency. InputError for nonsense."""
        system = f"the system's {nominal_hz:g} Hz; limits are in real hertz"
        if self.min_hz and self.min_hz >= nominal_hz:
            raise InputError(f"limits.min_hz: {self.min_hz:g} is not below {system}")
        if self.max_hz and self.max_hz <= nominal_hz:
            raise InputError(f"limits.max_hz: {self.max_hz:g} is not above {system}")
        return [
            warning("limit-far-off", f"limits.{name}, {hz:g}, is 10 Hz or more from {system}")
            for name, hz in (("min_hz", self.min_hz), ("max_hz", self.max_hz))
            if hz and abs(hz - nominal_hz) >= 10
        ]


class Scenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    name: str = "scenario"
    seed: Annotated[int, Meta(ge=0)] = 1
    # For the report.
    project: str = ""
    device_under_test: str = ""
    prepared_by: str = ""
    approved_by: str = ""

    # The plant. Where None, the default depends on whether the feeder is bundled or the user's own.
    feeder: str = "canadian-4bus"
    customers: Annotated[int, Meta(ge=0, le=MAX_CUSTOMERS)] | str | None = None
    case: Literal["CR", "CM", "UR", "UM", "split"] | None = None
    total_kva: Span | None = None
    start_on: bool = False
    controls: bool = True
    overload: Annotated[float, Meta(ge=1, le=1000)] = 1.2
    knee_pu: Annotated[float, Meta(gt=0, le=1)] = 0.85
    absorb_kw: Amount | None = None
    detect_ms: Delay = 0.0
    breaker_ms: Delay = 50.0

    # The generating units of a dynamic plant: the scenario's own, or typical ones in the Vsource's place.
    source: tuple[Source, ...] = ()
    plant: Literal["opendss", "dpsim"] = "opendss"
    source_kind: Literal["diesel", "inverter"] | None = None
    source_figures: dict[str, float] = {}
    ufls: tuple[Stage, ...] = ()
    protection: tuple[Protection, ...] = ()
    headroom: Annotated[float, Meta(ge=0, le=0.9)] = 0.06
    pickup_s: Annotated[float, Meta(ge=0, le=600)] = 2.0
    step_ms: Annotated[float, Meta(ge=0.05, le=10)] = 5.0

    # The events.
    event: tuple[Switching, ...] = ()
    capacity_kva: Amount | str | None = None
    events: Literal["constant", "failures"] = "constant"
    capacity_profile: str | None = None
    iterations: Annotated[int, Meta(ge=1)] | None = None
    duration_s: Span | None = None
    interval_s: Wait | None = None
    rebid: bool = False
    start_time: str = "00:00"
    # Loads follow the model's shapes, or those of this table.
    load_shapes: bool | str = False
    hold_off_s: Annotated[float, Meta(ge=0, le=1e9)] = 300.0

    # How to read the two tables, where guessing cannot serve.
    encoding: str | None = None
    sheet: str | None = None
    profile_sheet: str | None = None
    columns: dict[str, str] = {}

    # The controller.
    algorithm: str = "gra"
    reserve_kva: Amount | Literal["auto"] = "auto"
    time_limit_s: Wait = 10.0
    switching_penalty: Amount = 0.0
    pre_arm: bool = False
    controller: str | None = None
    keys: str | None = None
    key_name: str = "plant"
    start_timeout_s: Wait = 60.0
    timeout_s: Wait | None = None
    fallback: Literal["hold", "shed-all"] = "hold"
    max_misses: Annotated[int, Meta(ge=1)] = 10
    busy_poll_ms: Delay = BUSY_POLL_MS
    # In its place, one that reads the points and writes commands.
    scan: str | None = None
    scan_ms: Annotated[float, Meta(ge=0.1, le=1e7)] = 20.0

    # The rules.
    deadline_ms: Span = 16.7
    v_min_pu: PerUnit = 0.88
    v_max_pu: PerUnit = 1.10
    category: Literal["I", "II", "III", "2003"] = "II"
    trip: dict[str, TripSetting] = {}
    limits: SiteLimits | None = None
    service: Service | None = None
    require: tuple[CheckName, ...] = ()
    waive: tuple[CheckName, ...] = ()

    # Pacing, and impairment of the round trip.
    rate_hz: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None
    delay_ms: Delay = 0.0
    jitter_ms: Delay = 0.0
    loss: Annotated[float, Meta(ge=0, le=1)] = 0.0
    assume_latency_ms: Delay | None = None

    modbus: Modbus | None = None
    link: LinkSettings | None = None

    @property
    def dynamic(self) -> bool:
        return bool(self.source or self.source_kind)

    @property
    def units(self) -> list[Source]:
        """The `[[source]]` tables with their names, or else 1 kVA of the `source_kind`."""
        return (
            [typical_unit(self.source_kind, self.source_figures)] if self.source_kind else named(self.source)
        )

    @property
    def taken(self) -> tuple[str, ...]:
        """The elements of the model whose place a `[[source]]` takes."""
        return tuple(unit.element for unit in self.source if unit.element is not None)

    @property
    def rules(self) -> Rules:
        """In per unit, and so for any nominal frequency. A plant that knows its own calls `check_frequencies`."""
        return rules_for(self.category, self.trip_settings, nominal_hz=None)

    @property
    def trip_settings(self) -> TripSettings:
        custom = {}
        for name, setting in self.trip.items():
            threshold, wrong, unit = setting.threshold_pu, setting.threshold_hz, "pu"
            if is_frequency_element(name):
                threshold, wrong, unit = wrong, threshold, "hz"
            if wrong is not None:
                raise InputError(f"{name.upper()} takes its threshold as threshold_{unit}")
            custom[name] = threshold, setting.clearing_s
        return custom

    def check_frequencies(self, nominal_hz: float) -> list[Diagnostic]:
        """How the settings in hertz are read on a system of this frequency. InputError for one that cannot be."""
        rules_for(self.category, self.trip_settings, nominal_hz)
        of_limits = self.limits.check_frequencies(nominal_hz) if self.limits else []
        return [*scaling_notes(self.trip_settings, nominal_hz), *of_limits]

    @property
    def customer_layout(self) -> TableOptions:
        return TableOptions(self.encoding, self.sheet, self.columns, "--sheet")

    @property
    def profile_layout(self) -> TableOptions:
        return TableOptions(self.encoding, self.profile_sheet, self.columns, "--profile-sheet")

    def part(self, kind: type[Part], **others: object) -> Part:
        """The few settings that one part uses. Each of its fields is in `others`, or is the setting of that name."""
        return kind(
            **{name: getattr(self, name) for name in kind.__struct_fields__ if name not in others}, **others
        )


def stated(value: Any) -> Any:
    """Settings as plain tables, less those that equal their defaults. msgspec omits only the very same object."""
    if isinstance(value, Struct):
        config = value.__struct_config__
        kind = {config.tag_field: config.tag} if config.tag_field else {}
        given = ((field, getattr(value, field.name)) for field in fields(value))
        return kind | {field.name: stated(each) for field, each in given if each not in (field.default, {})}
    if isinstance(value, dict):
        return {name: stated(each) for name, each in value.items()}
    return [*map(stated, value)] if isinstance(value, tuple) else value
