"""What the commands with a loop share: the run and its exit status, and a link's settings and signals."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import typer

from hil_rig.cli.output import print_json, print_table, say, warn

if TYPE_CHECKING:
    from hil_rig.experiment.launcher import BuildPlant
    from hil_rig.external.gateway.links import LinkedSimulator
    from hil_rig.external.gateway.signal_map import SignalMap, Slot
    from hil_rig.judge.plant import Plant
    from hil_rig.scenario.settings import Scenario


def run_loop(
    scenario: "Scenario",
    out: Path | None,
    junit: Path | None,
    json: bool,
    build_plant: "BuildPlant | None" = None,
) -> None:
    """Run the loop, write the report, print the verdict, and exit with its status."""
    from hil_rig.cli.progress import Progress
    from hil_rig.cli.verdict import show_run
    from hil_rig.compliance.verdict import EXIT_STATUS
    from hil_rig.experiment.running import conduct_run

    stop_in_good_order()
    with Progress() as progress:
        outcome = conduct_run(scenario, out, build_plant, progress, junit)
    show_run(outcome.summary, json, outcome.report, progress.warned)
    if outcome.ending:
        raise outcome.ending
    raise typer.Exit(EXIT_STATUS[outcome.summary.verdict])


def stop_in_good_order() -> None:
    """Make a plain kill or a closed terminal set the coils and close the record, as Ctrl-C does."""
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)


def with_link(scenario: "Scenario", **overrides: object) -> "Scenario":
    """Override settings of `[link]`. An override of None is no override."""
    from hil_rig.scenario.files import load_scenario

    given = {name: value for name, value in overrides.items() if value is not None}
    if scenario.link is None or not given:
        return scenario
    return load_scenario(scenario, link=msgspec.to_builtins(scenario.link) | given)


def run_linked(
    scenario: "Scenario", simulator: "LinkedSimulator", out: Path | None, junit: Path | None, json: bool
) -> None:
    def build_plant(scenario: "Scenario") -> "Plant":
        from hil_rig.external.gateway.plant import GatewayPlant

        return GatewayPlant(scenario, simulator)

    run_loop(scenario, out, junit, json, build_plant)


def show_signals(scenario: "Scenario", udp: bool, json: bool) -> None:
    """Print a link's signals. Directions and dimensions are named from the simulator's side, as in its forms."""
    from hil_rig.external.gateway.links import check_fit, link_settings
    from hil_rig.external.gateway.plant import bidding_of
    from hil_rig.external.gateway.signal_map import SignalMap

    link = link_settings(scenario, udp)
    signals = SignalMap(link, bidding_of(scenario).customers)
    for diagnostic in check_fit(link, signals):
        warn(diagnostic.text)
    if json:
        channels = [
            {"channel": number, "sending": sends, "receiving": receives, "signals": _rows(signals, number)}
            for number, sends, receives in signals.dimensions()
        ]
        print_json({"step_s": link.step_s, "udp": link.udp, "channels": channels})
        return
    every = f"every {link.step_s * 1000:g} ms"
    if link.udp:
        say(f"Send a {link.udp.frame} frame {every} from {link.udp.peer} to {link.udp.listen}.")
    else:
        say(f"Place a Co-Simulation component for each channel, exchanging at least {every}.")
        say("Give them one Client ID, from 40000 to 60000. It names the file cosim_<client id>.cfg.")
    say(f"Directions are as {'the simulator' if udp else 'PSCAD'} sees them.")
    for number, sends, receives in signals.dimensions():
        say()
        if not udp:
            say(f"Channel ID: {number}")
        say(f"Sending Data Dimension: {sends}")
        say(f"Receiving Data Dimension: {receives}")
        say()
        rows = _rows(signals, number)
        if rows:
            print_table(list(rows[0]), [list(row.values()) for row in rows])


def _rows(signals: "SignalMap", channel: int) -> list[dict[str, str]]:
    return [
        {
            "direction": direction,
            "element": str(slot.element) + (f" to {slot.element + slot.width - 1}" if slot.width > 1 else ""),
            "quantity": slot.signal.quantity,
            "unit": slot.signal.unit,
            "detail": _detail(slot),
        }
        for direction, slots in (("sends", signals.inputs), ("receives", signals.outputs))
        for slot in slots
        if slot.channel == channel
    ]


def _detail(slot: "Slot") -> str:
    signal = slot.signal
    parts = [
        signal.bus and f"at {signal.bus}",
        signal.quantity == "voltage" and ("instantaneous" if signal.wave else "RMS"),
        signal.base and f"1 pu = {signal.base:g} {signal.unit}" + (" RMS" if signal.wave else ""),
        signal.quantity in ("p", "q") and not signal.bus and "in all",
        slot.rows and f"customers {slot.rows.start + 1:,} to {slot.rows.stop:,}, 1 = on",
        signal.bits > 1 and f"{signal.bits} to an element, lowest bit first",
        signal.integer and "int32",
    ]
    return ", ".join(str(part) for part in parts if part)
