"""Each unit's parameters, with their defaults. docs/dynamics.md says where each default comes from."""

from typing import Annotated

from msgspec import Meta, Struct

Rating = Annotated[float, Meta(ge=1e-3, le=1e9)]
Seconds = Annotated[float, Meta(ge=1e-4, le=1e3)]
Reactance = Annotated[float, Meta(ge=1e-3, le=10)]
Resistance = Annotated[float, Meta(ge=0, le=1)]
Gain = Annotated[float, Meta(gt=0, le=1e4)]
Share = Annotated[float, Meta(gt=0, le=1)]

# A set is sold by its kVA at this power factor, which is thus the engine's limit.
RATED_POWER_FACTOR = 0.8
# The dip in speed that a block of load may cause, which sizes the default block.
_PICK_UP_DIP_PU = 0.025


class Unit(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind"):
    name: str = ""
    # The generator, PV, storage or Vsource of the model whose place it takes.
    element: str | None = None
    bus: str
    kva: Rating
    kw: Rating | None = None
    droop: Annotated[float, Meta(ge=1e-3, le=0.5)] = 0.05
    voltage_droop: Resistance = 0.0
    # Brings the frequency back to nominal, with the time constant `reset_s`.
    isochronous: bool = False
    reset_s: Seconds = 1.0
    # What it gives at the start, if not its share of the load. Its set point stays there.
    start_kw: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    # The voltage at which the first unit on line starts an island.
    start_pu: Annotated[float, Meta(ge=0.5, le=1.2)] = 1.0
    # After it returns, its set point rises from no load at a rate that would reach its kW in this time.
    loading_s: Seconds = 10.0
    # The largest block of load that it is given at once.
    step_kw: Rating | None = None

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def limit_kw(self) -> float:
        return self.kw or self.kva

    @property
    def block_kw(self) -> float:
        return self.step_kw or self.limit_kw / 2

    @property
    def impedance_pu(self) -> complex:
        raise NotImplementedError

    @property
    def is_grid(self) -> bool:
        return isinstance(self, Grid)

    @property
    def stores_energy(self) -> bool:
        return isinstance(self, Inverter)

    @property
    def current_limit(self) -> float:
        return self.current_limit_pu if isinstance(self, Inverter) else float("inf")


class Diesel(Unit, tag="diesel", frozen=True, kw_only=True):
    inertia_s: Annotated[float, Meta(ge=0.01, le=1e3)] = 1.07
    xd: Reactance = 1.56
    xq: Reactance = 1.06
    xd_transient: Reactance = 0.296
    x_subtransient: Reactance = 0.177
    x_leakage: Resistance = 0.052
    ra: Resistance = 0.0036
    td_transient_s: Seconds = 3.7
    td_subtransient_s: Seconds = 0.05
    tq_subtransient_s: Seconds = 0.05
    actuator_s: Seconds = 0.05
    engine_s: Seconds = 0.1
    avr_gain: Gain = 200.0
    avr_lead_s: Annotated[float, Meta(ge=0, le=1e3)] = 0.5
    avr_lag_s: Seconds = 2.0
    exciter_s: Seconds = 0.05
    field_max_pu: Annotated[float, Meta(ge=1, le=100)] = 5.0

    @property
    def limit_kw(self) -> float:
        return self.kw or RATED_POWER_FACTOR * self.kva

    @property
    def block_kw(self) -> float:
        # Until the engine answers, the rotor's energy alone carries the block.
        lag_s = self.actuator_s + self.engine_s
        return self.step_kw or min(self.limit_kw / 4, self.kva * 2 * self.inertia_s * _PICK_UP_DIP_PU / lag_s)

    @property
    def impedance_pu(self) -> complex:
        return complex(self.ra, self.x_subtransient)


class Inverter(Unit, tag="inverter", frozen=True, kw_only=True):
    droop: Annotated[float, Meta(ge=1e-3, le=0.5)] = 0.01
    voltage_droop: Resistance = 0.05
    limit_kp: Annotated[float, Meta(ge=0, le=1e4)] = 3.0
    limit_ki: Gain = 30.0
    voltage_ki: Gain = 5.86
    filter_s: Seconds = 0.01
    r_pu: Resistance = 0.01
    x_pu: Reactance = 0.15
    e_max_pu: Annotated[float, Meta(ge=1, le=10)] = 1.25
    current_limit_pu: Annotated[float, Meta(ge=1, le=100)] = 2.0

    @property
    def impedance_pu(self) -> complex:
        return complex(self.r_pu, self.x_pu)


class Grid(Unit, tag="grid", frozen=True, kw_only=True):
    """The model's own Vsource: a voltage that nothing moves. Its `kva` is only a base for its current."""

    @property
    def impedance_pu(self) -> complex:
        return 0j
