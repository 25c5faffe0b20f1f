"""A unit's settings: those that every kind has, and the parameters of the blocks that it is made of."""

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self, cast

from msgspec import Meta, Struct, defstruct
from msgspec.structs import replace

from hil_rig.models.block import (
    MODELS,
    DeviceModel,
    DynamicModel,
    Fields,
    Governor,
    Parameter,
    WrongParameter,
)

Rating = Annotated[float, Meta(ge=1e-3, le=1e9)]
Seconds = Annotated[float, Meta(ge=1e-4, le=1e3)]
# A block other than the kind's own: its name under "model", and its parameters.
Choice = dict[str, str | float]


class Fitted(NamedTuple):
    """A model in a unit, with the values of its parameters."""

    model: type[DynamicModel]
    p: Fields


class Unit(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind", dict=True):
    """A generating unit, the grid or a load. `unit_type` makes the class of each kind."""

    # The kind's own blocks, the device first. Each has a field for every parameter, and a Choice under its role.
    usual_models: ClassVar[tuple[type[DynamicModel], ...]]
    usual_device: ClassVar[type[DeviceModel]]

    name: str = ""
    # The generator, PV, storage or Vsource of the model whose place it takes.
    element: str | None = None
    bus: str
    kva: Rating
    kw: Rating | None = None
    droop: Annotated[float, Meta(ge=1e-3, le=0.5)] = 0.05
    voltage_droop: Annotated[float, Meta(ge=0, le=1)] = 0.0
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
    # A battery's usable energy when full, and its charge at the start.
    kwh: Rating | None = None
    soc: Annotated[float, Meta(ge=0, le=1)] | None = None
    # The figures that were given although they equal their defaults. Any other that does is a guess.
    confirmed: tuple[str, ...] = ()

    if TYPE_CHECKING:

        def __getattr__(self, parameter: str) -> Any: ...

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def is_grid(self) -> bool:
        return self.usual_device.is_grid

    @property
    def is_load(self) -> bool:
        return self.usual_device.is_load

    @property
    def stores_energy(self) -> bool:
        return self.usual_device.stores_energy

    @property
    def limit_kw(self) -> float:
        return 0.0 if self.is_load else self.kw or self.usual_device.power_factor * self.kva

    # What is above holds also for a stored unit whose models this process does not have. The rest needs them.

    @cached_property
    def blocks(self) -> tuple[Fitted, ...]:
        """Raises WrongParameter."""
        return tuple(self._fitted(usual) for usual in self.usual_models)

    @property
    def device(self) -> type[DeviceModel]:
        return cast(type[DeviceModel], self.blocks[0].model)

    @property
    def impedance_pu(self) -> complex:
        return self.device.impedance(self.blocks[0].p)

    @property
    def current_limit(self) -> float:
        """In per unit, and infinite where it has none."""
        return self.device.current_limit(self.blocks[0].p)

    @property
    def i2_limit(self) -> float:
        """Likewise, in the negative sequence."""
        return self.device.i2_limit(self.blocks[0].p)

    @cached_property
    def block_kw(self) -> float:
        lag_s = sum(model.lag_s(p) for model, p in self.blocks if issubclass(model, Governor))
        return self.step_kw or self.device.block_kw(self.blocks[0].p, self.kva, self.limit_kw, lag_s)

    def check(self) -> None:
        """Raises WrongParameter."""
        for model, p in self.blocks:
            model.check(p)

    def figures(self) -> dict[str, tuple[Parameter, float]]:
        """Each parameter with its value, the device's first. That of a chosen model is named as "governor.gain"."""
        found = dict[str, tuple[Parameter, float]]()
        for usual, (model, p) in zip(self.usual_models, self.blocks, strict=True):
            prefix = f"{usual.role}." if getattr(self, usual.role) else ""
            found |= {prefix + name: (each, getattr(p, name)) for name, each in model.parameters.items()}
        return found | {
            name: (each, getattr(self, name)) for name, each in self.usual_device.settings.items()
        }

    def assumed(self) -> dict[str, Parameter]:
        """The figures that can matter, and that nobody gave."""
        return {
            name: parameter
            for name, (parameter, value) in self.figures().items()
            if parameter.cautious and value == parameter.default and name not in self.confirmed
        }

    def with_figure(self, figure: str, value: float) -> Self:
        role, _, name = figure.rpartition(".")
        return replace(self, **({role: getattr(self, role) | {name: value}} if role else {name: value}))

    def with_known_models(self) -> Self:
        """With the kind's own blocks in place of any that this process does not have."""
        chosen = ((usual.role, getattr(self, usual.role)) for usual in self.usual_models)
        return replace(self, **{role: None for role, choice in chosen if choice and not _model(role, choice)})

    def _fitted(self, usual: type[DynamicModel]) -> Fitted:
        role, flat = usual.role, {name: getattr(self, name) for name in usual.parameters}
        if (choice := getattr(self, role)) is None:
            return Fitted(usual, SimpleNamespace(**flat))
        if (model := _model(role, choice)) is None:
            known = ", ".join(name for each, name in MODELS if each == role)
            asked = f'no {role} is called "{choice["model"]}"' if "model" in choice else "it names no model"
            raise WrongParameter(role, f"{asked} (there is {known}); hil_rig.models.register adds your own")
        for name, value in flat.items():
            if value != usual.parameters[name].default:
                where = (
                    f"give it in the {role} table" if name in model.parameters else "it would have no effect"
                )
                raise WrongParameter(name, f'the {role} is "{model.name}", so {where}')
        values = {name: parameter.default for name, parameter in model.parameters.items()}
        for name in choice.keys() - {"model"}:
            if name not in values:
                raise WrongParameter(
                    f"{role}.{name}", f"no such setting (it has {', '.join(values) or 'none'})"
                )
            least, most = model.parameters[name].allowed
            if isinstance(choice[name], str) or not least <= choice[name] <= most:
                raise WrongParameter(f"{role}.{name}", f"expected a number from {least:g} to {most:g}")
            values[name] = choice[name]
        return Fitted(model, SimpleNamespace(**values))

    @classmethod
    def guessed_defaults(cls) -> dict[str, float]:
        """The flat settings that are a guess unless they are given."""
        tables = cls.usual_device.settings, *(model.parameters for model in cls.usual_models)
        return {name: each.default for table in tables for name, each in table.items() if each.cautious}

    @classmethod
    def spelled_out(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        """A `[[source]]` as it is stored: with a whole table for each model that it chooses, and with `confirmed`."""
        whole, confirmed = dict(table), list[str]()
        for usual in cls.usual_models:
            choice = whole.get(usual.role)
            if isinstance(choice, str):
                choice = whole[usual.role] = {"model": choice}
            if not (isinstance(choice, dict) and (model := _model(usual.role, choice))):
                continue
            if model is usual and choice.keys() <= {"model", *usual.parameters}:
                whole |= {name: value for name, value in choice.items() if name != "model"} | {
                    usual.role: None
                }
                continue
            others = {name for other in cls.usual_models if other is not usual for name in other.parameters}
            choice = whole[usual.role] = dict(choice)
            for name, parameter in model.parameters.items():
                # Its parameters may stand beside it.
                if name not in choice and name in whole and name not in (*others, *Unit.__struct_fields__):
                    choice[name] = whole.pop(name)
                if parameter.cautious and choice.get(name) == parameter.default:
                    confirmed.append(f"{usual.role}.{name}")
                choice.setdefault(name, parameter.default)
        confirmed += [name for name, default in cls.guessed_defaults().items() if whole.get(name) == default]
        return {"confirmed": confirmed} | whole


def _model(role: str, choice: Mapping[str, object]) -> type[DynamicModel] | None:
    return MODELS.get((role, str(choice.get("model")).strip().lower()))


def unit_type(kind: str, device: type[DeviceModel], *controls: type[DynamicModel]) -> type[Unit]:
    """The settings of one kind of unit."""
    models, fields = (device, *controls), list[Any]()
    for parameters in (device.settings, *(model.parameters for model in models)):
        for name, parameter in parameters.items():
            least, most = parameter.allowed
            fields.append((name, Annotated[float, Meta(ge=least, le=most)], parameter.default))
    fields += [(model.role, Choice | None, None) for model in models]
    return defstruct(  # type: ignore[return-value]
        f"{kind.title().replace('-', '')}Unit", fields, bases=(Unit,), module="hil_rig.models", tag=kind,
        namespace={"usual_models": models, "usual_device": device}, frozen=True, kw_only=True,
    )  # fmt: skip
