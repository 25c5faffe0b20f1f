"""What a model is: a block diagram with parameters and states, which meets its unit's other blocks at named signals.

Its four equations are plain functions, which numba compiles with any helpers that they call. Each takes `unit`, which
holds SIGNALS and RATINGS, `p`, the parameters, and `x`, the states, and reads and sets them as attributes.
"""

import math
from collections.abc import Iterable, Mapping
from enum import Enum, IntEnum
from typing import Any, ClassVar, NamedTuple, TypeVar

from hil_rig.errors import InputError

# A record whose fields are attributes.
Fields = Any

RATINGS = {
    "kva": float,
    "p_max": float,  # The engine's or the battery's limit.
    "droop": float,
    "voltage_droop": float,
    "nominal_rad_s": float,
    "z": complex,  # The device's `impedance`.
}
SIGNALS = {
    # Measured at the terminals: the voltage and the current, and the current as seen from the device's own angle.
    "v": complex,
    "i": complex,
    "i_own": complex,
    "v_pu": float,
    "p_pu": float,
    "q_pu": float,
    # The set points. At the start they are worked out from the rest, and an exciter adds its own steady error.
    "power_set": float,
    "voltage_set": float,
    # What the droop asks for, which isochronous units share out.
    "demand": float,
    # From the device. Its EMF is seen from its own angle, and `extra_z` is in series with `z`.
    "angle": float,
    "speed": float,
    "emf": complex,
    "extra_z": complex,
    # From the governor and from the exciter. At the start the machine sets both to what it needs.
    "torque": float,
    "field": float,
}

# The values that a parameter of each sort may be given.
SECONDS, REACTANCE, RESISTANCE, GAIN = (1e-4, 1e3), (1e-3, 10.0), (0.0, 1.0), (1e-9, 1e4)
DROOP = 1e-3, 0.5


class Corner(IntEnum):
    """The two ways to be cautious: a unit whose voltage holds, and so keeps its load; and one whose voltage sags."""

    STIFF = 0
    WEAK = 1


class Cautious(Enum):
    """Which end of its range a parameter takes at each Corner."""

    LOW = 0, 0
    HIGH = 1, 1
    LOW_IS_STIFF = 0, 1
    HIGH_IS_STIFF = 1, 0


class Parameter(NamedTuple):
    """A model's setting: its default, its unit of measure, and the least and the most that it may be given.

    `real` is its range in real machines. With a `cautious` end, its default is a guess that can matter, and a
    `leading` one often matters most.
    """

    default: float
    unit: str = "pu"
    allowed: tuple[float, float] = (-1e9, 1e9)
    real: tuple[float, float] | None = None
    cautious: Cautious | None = None
    leading: bool = False

    def at(self, corner: Corner) -> float:
        return self.real[self.cautious.value[corner]] if self.real and self.cautious else self.default


class Need(NamedTuple):
    """What a unit must give to hold its start, and the setting that limits it."""

    setting: str
    needed: float
    limit: float
    what: str


class WrongParameter(InputError):
    """A setting of one unit, and what is wrong with it."""

    def __init__(self, setting: str, cause: str) -> None:
        super().__init__(f"{setting}: {cause}")
        self.setting, self.cause = setting, cause


class DynamicModel:
    """One block diagram. `role` is the setting of a `[[source]]` that chooses it, by its `name`."""

    role: ClassVar[str]
    name: ClassVar[str]
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    states: ClassVar[tuple[str, ...]] = ()
    # For a state that moves over far more than 1 pu: how much its drift counts in telling a steady state.
    drift_weights: ClassVar[Mapping[str, float]] = {}

    @staticmethod
    def initialise(unit: Fields, p: Fields, x: Fields) -> None:
        """Set the states that hold the unit's signals steady."""

    @staticmethod
    def outputs(unit: Fields, p: Fields, x: Fields) -> None:
        """Set the signals that this block gives, from its states. The terminals are not yet known."""

    @staticmethod
    def derivatives(unit: Fields, p: Fields, x: Fields, dx: Fields) -> None:
        """Set each state's rate of change, a second."""

    @staticmethod
    def limit(unit: Fields, p: Fields, x: Fields) -> None:
        """Put the states back within their limits."""

    # The rest is not compiled.

    @staticmethod
    def near_limit(unit: Fields, p: Fields, x: Fields) -> bool:
        """Whether a small movement could reach a limit. Where no block says so, a budget's search can stop sooner."""
        return True

    @staticmethod
    def needs(unit: Fields, p: Fields, x: Fields) -> Iterable[Need]:
        return ()

    @staticmethod
    def check(p: Fields) -> None:
        """Raise WrongParameter if the parameters do not fit together."""


class DeviceModel(DynamicModel):
    """The block at the terminals: an EMF behind an impedance, at an angle that turns with its `speed`.

    `initialise` is given `v`, `i` and `speed`, and sets `angle`. `outputs` sets `emf` and `speed`.
    A load is given the island's `speed` instead. It has no capacity, and no column of its own among the units.
    """

    is_grid: ClassVar[bool] = False
    is_load: ClassVar[bool] = False
    # Whether it can take power as well as give it.
    stores_energy: ClassVar[bool] = False
    # Its kW for each kVA, unless the unit states its own.
    power_factor: ClassVar[float] = 1.0
    # Its own defaults and ranges for settings that every unit has.
    settings: ClassVar[Mapping[str, Parameter]] = {}

    @staticmethod
    def impedance(p: Fields) -> complex:
        return 0j

    @staticmethod
    def current_limit(p: Fields) -> float:
        """In its worst phase. Past this its impedance grows."""
        return math.inf

    @staticmethod
    def i2_limit(p: Fields) -> float:
        """The negative-sequence current that it can carry for good."""
        return math.inf

    @staticmethod
    def block_kw(p: Fields, kva: float, limit_kw: float, lag_s: float) -> float:
        """The largest step of load that it takes, if its governor answers in `lag_s`."""
        return limit_kw / 2

    @staticmethod
    def drawn(p: Fields, v_pu: float) -> complex:
        """The power that a load takes in the steady state, at nominal frequency."""
        raise NotImplementedError


class Governor(DynamicModel):
    """The engine and its speed control. In the steady state it must give `demand`, up to `p_max`."""

    role = "governor"

    @staticmethod
    def outputs(unit: Fields, p: Fields, x: Fields) -> None:
        unit.torque = x.torque

    @classmethod
    def lag_s(cls, p: Fields) -> float:
        """About how long it takes to answer a step."""
        return sum(getattr(p, name) for name, parameter in cls.parameters.items() if parameter.unit == "s")


class Exciter(DynamicModel):
    """The voltage regulator and the field's supply."""

    role = "exciter"

    @staticmethod
    def outputs(unit: Fields, p: Fields, x: Fields) -> None:
        unit.field = x.field


# By role and name.
MODELS: dict[tuple[str, str], type[DynamicModel]] = {}
_Model = TypeVar("_Model", bound=type[DynamicModel])


def register(model: _Model) -> _Model:
    """Let the scenarios of this process name a model, as in `governor = "mine"`. It also serves as a decorator."""
    if not (isinstance(model, type) and issubclass(model, DynamicModel) and hasattr(model, "role")):
        raise InputError(
            f"{model!r} is no model: give a subclass of Governor, Exciter or DeviceModel with its role"
        )
    if not (isinstance(name := getattr(model, "name", None), str) and name):
        raise InputError(f"{model.__name__} needs a name, by which a scenario chooses it")
    where, key = f'{model.role} "{name}"', (model.role, name.lower())
    if key in MODELS and is_built_in(MODELS[key]):
        raise InputError(f"{where} is built in: choose another name")
    if isinstance(model.states, str) or len(set(model.states)) < len(model.states):
        raise InputError(f"{where}: its states must be a tuple of different names")
    for setting, parameter in model.parameters.items():
        if not isinstance(parameter, Parameter) or setting == "model" or setting != setting.lower():
            raise InputError(
                f'{where}, {setting}: it must be a Parameter, named in lower case and not "model"'
            )
        if parameter.cautious and not (
            parameter.real and parameter.real[0] <= parameter.default <= parameter.real[1]
        ):
            raise InputError(f"{where}, {setting}: a cautious end needs a real range, with the default in it")
    MODELS[key] = model
    return model


def is_built_in(model: type[DynamicModel]) -> bool:
    return model.__module__.startswith("hil_rig.models.")
