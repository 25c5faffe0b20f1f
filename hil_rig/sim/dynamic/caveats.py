"""What the user should know before a dynamic run: what was guessed, and what it cannot vouch for."""

from dss_models import LoadedFeeder
from hil_rig.compliance import Rules
from hil_rig.compliance.rules import SMALL_UNIT_KW
from hil_rig.record.schema import Header
from hil_rig.scenario.fleet import Fleet
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.machines import Machines
from hil_rig.sim.dynamic.physics import Dynamic


def rules_of(scenario: Scenario, fleet: Fleet, model: LoadedFeeder) -> Rules:
    """Where the edition sets small units apart and there is one, all are held to its stricter rules."""
    sizes_kw = [unit.limit_kw for unit in fleet.units]
    sizes_kw += [model.feeder.units[name].kw or 0.0 for name in model.der.names if name in model.feeder.units]
    return scenario.rules.for_small_units() if min(sizes_kw) <= SMALL_UNIT_KW else scenario.rules


def caveats(
    header: Header, scenario: Scenario, machines: Machines, dynamic: Dynamic, rules: Rules, first_ns: int
) -> None:
    fleet, integrator, nominal_hz = machines.fleet, machines.integrator, machines.nominal_hz
    header.warnings[:] = [
        line for line in header.warnings if "neither the sag nor the trip timers" not in line
    ]
    if scenario.source_kind:
        header.notes.append(
            f"the source is a typical {scenario.source_kind}; [[source]] tables take your own data"
        )
    if scenario.overload != Scenario().overload:
        header.warnings.append(
            "overload does not apply to units: give an inverter's [[source]] a current_limit_pu"
        )
    if machines.removed_sources:
        header.warnings.append(
            f"the model's other Vsources are removed too: {', '.join(machines.removed_sources)}"
        )
    if nominal_hz != 60:
        header.notes.append(
            f"IEEE 1547's frequencies are for 60 Hz, and are scaled here to {nominal_hz:g} Hz"
        )
    if machines.holds_controls:
        header.inconclusive.setdefault(
            "voltage",
            "the model's inverter, storage and generator controls are held as they are at the start",
        )
    if machines.current_sources:
        header.inconclusive.setdefault("trip", "the model's Isources have no dynamics, and never trip")

    low, high = (part[0][dynamic.watched()] for part in dynamic.parts(dynamic.sample()[None])[1:3])
    if first_ns and len(low) and (low.min() < rules.quiet_pu[0] or high.max() > rules.quiet_pu[1]):
        header.inconclusive.setdefault(
            "trip", "a generator is outside continuous operation before the first event"
        )

    ours = [k for k, unit in enumerate(fleet.units) if not unit.is_grid]
    idle = [fleet.names[k] for k in ours if fleet.start_on[k] and fleet.units[k].start_kw is None]
    if len(ours) < len(fleet.units) and fleet.start_on[-1] and idle:
        header.warnings.append(
            f"beside the grid, a unit with no start_kw is taken to idle: {', '.join(idle)}"
        )
    if not any(unit.isochronous for unit in fleet.units):
        spare_pu = ((1 - scenario.headroom) * integrator.limit_kw - integrator.set_point_kw) / integrator.kva
        loaded_hz = nominal_hz * (1 - max(fleet.units[k].droop * spare_pu[k] for k in ours))
        if loaded_hz < rules.band_hz(nominal_hz)[0]:
            header.warnings.append(
                f"set points stay as they start, so at full load droop leaves the frequency near {loaded_hz:.1f} Hz; "
                "isochronous = true brings it back"
            )
