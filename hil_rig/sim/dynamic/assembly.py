"""Putting a scenario's dynamic island together, and saying what it takes for granted."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from dss_models.diagnostics import Diagnostic, inconclusive, note, warning
from hil_rig.compliance import Rules
from hil_rig.compliance.rules import SMALL_UNIT_KW
from hil_rig.protection.battery import Battery
from hil_rig.protection.ieee1547 import PoleSlip
from hil_rig.scenario.assumptions import assumed
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.fleet import Fleet, stated_fleet, typical_fleet
from hil_rig.scenario.relays import shedding_stages, unit_relays
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.der import Der
from hil_rig.sim.disturbances import Timetable
from hil_rig.sim.dynamic.grid_breaker import GridBreaker
from hil_rig.sim.dynamic.island import Dynamic
from hil_rig.sim.dynamic.machines import Machines, local_buses
from hil_rig.sim.site import Site

# The grid's capacity, as a multiple of all the load that there is.
_AMPLE = 4.0
# The usual step rounds off an inverter's sharp turns of frequency, and would read their rate 3% low.
_ROCOF_STEP_MS = 2.0


def dynamic_island(scenario: Scenario, staged: bool, site: Site | None = None) -> Dynamic:
    """In its steady state. If it is `staged`, a sequencer restores the load in blocks. `site` saves reading anew."""
    limits = [unit.current_limit for unit in scenario.units]
    # The reserve keeps the worst phase within its rating.
    limited = replace(scenario, overload=min(1.0, *limits))
    site = site.for_what_if(limited) if site else Site(limited)
    timetable = Timetable(site)
    fleet, first_ns = _fleet(site), next(iter(timetable))[0]
    rules, header = _rules(site, fleet), site.header
    sites = [""] * len(fleet.units) + local_buses(site.model)
    start_s = seconds_after_midnight(scenario.start_time)
    der = Der(site.model.der, sites, rules, start_s, header.report, site.bidding.shapes)
    der.start_without(site.switching.events.der_off_at(-1))
    if not any(fleet.start_on):
        der.start = der.start._replace(tripped=frozenset(range(len(site.model.der.names))))
    machines = Machines(
        site.model,
        fleet,
        site.start,
        der.output(der.start, 0),
        min(scenario.step_ms, _ROCOF_STEP_MS)
        if scenario.limits and scenario.limits.rocof_hz_s
        else scenario.step_ms,
        watch_buses=bool(scenario.limits),
        switching=site.switching,
    )
    nominal_hz = machines.nominal_hz
    header.report(*scenario.check_frequencies(nominal_hz))
    relays = [
        PoleSlip(),
        *shedding_stages(scenario.ufls, site.bidding.customers, nominal_hz, scenario.breaker_ms),
        *unit_relays(scenario.protection, fleet.names, nominal_hz),
        *_batteries(site, fleet),
    ]
    grid = None
    if fleet.units[-1].is_grid:
        aggregate_kva = math.fsum(unit.kva for unit in scenario.source) + math.fsum(_der_kw(site))
        grid = GridBreaker(machines, aggregate_kva, (scenario.v_min_pu, scenario.v_max_pu))
    pickup_s, outages_ns = scenario.pickup_s if staged else 0.0, timetable.meant_outages_ns
    island = Dynamic(site, rules, machines, der, relays, pickup_s, grid, outages_ns)
    if outages_ns and der:
        why = "the model's own generation trips on a dead bus, and stays off unless an event closes it"
        header.report(note("der-off-after-outage", why))

    header.plant, header.plant_kind = "OpenDSS, dynamic", "dynamic"
    header.units, header.nominal_hz, header.assumed = fleet.names, nominal_hz, assumed(scenario)
    now = island.present()
    motion = now.site_f_pu * nominal_hz, now["v_min_pu"], now["v_max_pu"], now["p_pu"] * now.kva
    header.start_motion = np.concatenate([part[0, : len(fleet.units)] for part in motion]).tolist()
    header.report(*_of_model(scenario, machines), *_of_start(scenario, island, first_ns))
    return island


def _fleet(site: Site) -> Fleet:
    scenario, model, start = site.scenario, site.model, site.start
    if scenario.source:
        bids = site.bidding.first
        load_kva = np.hypot(bids.p_kw, bids.q_kvar).sum() + math.hypot(
            model.other_load_kw, model.other_load_kvar
        )
        if site.bidding.shapes:
            load_kva = site.bidding.shapes.peak_kva
        grid_kva = _AMPLE * max(float(load_kva), sum(unit.kva for unit in scenario.source))
        return stated_fleet(model.feeder, scenario.source, scenario.event, grid_kva)
    # Before the first event, the island has at least what its load needs.
    opened = site.switching.opened(start.served)
    state, kva = model.trial(start.p_kw, start.q_kvar, opened=opened), next(iter(site.schedule))[1]
    kw_per_kva = scenario.units[0].limit_kw
    needed_kva = max(math.hypot(state.source_kw, state.source_kvar), state.source_kw / kw_per_kva)
    if not 1.02 * needed_kva < kva:
        kva = max(needed_kva / (1 - max(scenario.headroom, 0.02)), 1.0) if state.solved else max(kva, 1.0)
        if needed_kva > 1:
            site.header.report(
                note(
                    "starting-rating",
                    f"before the first event the units have {kva:,.0f} kVA, to carry their load",
                )
            )
    idle = model.trial(0 * start.p_kw, 0 * start.q_kvar)
    return typical_fleet(model.feeder, scenario.units[0], kva, idle)


def _batteries(site: Site, fleet: Fleet) -> Iterator[Battery]:
    """Those whose energy is known."""
    for k, unit in enumerate(fleet.units):
        kwh = full_kwh = unit.kwh
        if kwh is not None:
            kwh *= 1.0 if unit.soc is None else unit.soc
        elif unit.element:
            element = site.element_of(unit.element)
            kwh, full_kwh = element.kwh, element.full_kwh or element.kwh  # A generator's is its fuel.
        if kwh is not None and full_kwh is not None:
            yield Battery(k, unit.kva, kwh, full_kwh)


def _rules(site: Site, fleet: Fleet) -> Rules:
    """Where the edition sets small units apart and there is one, all are held to its stricter rules."""
    rules, sizes_kw = site.scenario.rules, [*(unit.limit_kw for unit in fleet.units), *_der_kw(site)]
    return rules.for_small_units() if min(sizes_kw) <= SMALL_UNIT_KW else rules


def _der_kw(site: Site) -> list[float]:
    known = site.model.feeder.units
    return [known[name].kw or 0.0 for name in site.model.der.names if name in known]


def _of_model(scenario: Scenario, machines: Machines) -> Iterator[Diagnostic]:
    if kind := scenario.source_kind:
        yield note("typical-source", f"the source is a typical {kind}; [[source]] tables take your own data")
    if scenario.overload != Scenario().overload:
        yield warning(
            "overload-ignored",
            "overload does not apply to units: give an inverter's [[source]] a current_limit_pu",
        )
    if removed := ", ".join(machines.removed_sources):
        yield warning("sources-removed", f"the model's other Vsources are removed too: {removed}")
    if (nominal_hz := machines.nominal_hz) != 60:
        yield note(
            "scaled-frequencies",
            f"IEEE 1547's frequencies are for 60 Hz, and are scaled here to {nominal_hz:g} Hz",
        )
    if machines.holds_controls:
        why = "the model's inverter, storage and generator controls are held as they are at the start"
        yield inconclusive("controls-held", "voltage", why)
    if machines.current_sources:
        yield inconclusive("current-sources", "trip", "the model's Isources have no dynamics, and never trip")


def _of_start(scenario: Scenario, island: Dynamic, first_ns: int) -> Iterator[Diagnostic]:
    machines, now, (least_pu, most_pu) = island.machines, island.present(), island.rules.quiet_pu
    fleet, integrator = machines.fleet, machines.integrator
    if first_ns and ((now["v_min_pu"] < least_pu) | (now["v_max_pu"] > most_pu))[0, now.connected].any():
        why = "a generator is outside continuous operation before the first event"
        yield inconclusive("abnormal-start", "trip", why)

    if any(event.set or event.planned for event in scenario.event):
        return
    ours = np.flatnonzero(~integrator.is_grid).tolist()
    idle = [fleet.names[k] for k in ours if fleet.start_on[k] and fleet.units[k].start_kw is None]
    if len(ours) < len(fleet.units) and fleet.start_on[-1] and idle:
        yield warning(
            "idle-units",
            f"beside the grid, a unit with no start_kw is taken to idle: {', '.join(idle)}; "
            "with planned = true they take the load before the grid opens",
        )
    if not any(unit.isochronous for unit in fleet.units):
        spare_pu = ((1 - scenario.headroom) * integrator.limit_kw - integrator.set_point_kw) / integrator.kva
        loaded_hz = machines.nominal_hz * (1 - max(fleet.units[k].droop * spare_pu[k] for k in ours))
        if loaded_hz < island.rules.band_hz(machines.nominal_hz)[0]:
            yield warning(
                "droop-leaves-band",
                f"set points stay as they start, so at full load droop leaves the frequency near {loaded_hz:.1f} Hz; "
                "isochronous = true brings it back",
            )
