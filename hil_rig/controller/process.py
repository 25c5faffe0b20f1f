"""The controller process: an algorithm behind the bridge's server."""

import gc
import math
import os
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import msgspec
from numba.core.event import Listener, install_listener

from bridge import BidSet, BridgeError
from bridge.children import exit_with_parent
from bridge.messages import Arm, Column, EventRequest
from bridge.server import Server, ServerLimits, Shortcut
from hil_rig.controller.fast_path.answer import shortcut_for, warm_shortcut
from hil_rig.controller.settings import ControllerSettings, Started
from hil_rig.curtailment import Bids, Curtailer, Options, Result, warm_up
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError, RigError
from hil_rig.heap import freed_memory_kept
from hil_rig.scenario.bidding import seconds_after_midnight

if TYPE_CHECKING:
    from hil_rig.curtailment.network.limits import FeederCopy

NetworkAt = Callable[[tuple[str, ...]], "FeederCopy"]


class _Decider:
    """One client's bids, and for a network algorithm its own copy of the network."""

    def __init__(self, settings: ControllerSettings, options: Options, network_at: NetworkAt | None) -> None:
        self._algorithm = algorithm = settings.algorithm
        self._start_s = seconds_after_midnight(settings.start_time)
        # A day's run asks again when the sun fades, so there is no interval to look ahead over.
        self._interval_s = 1e-6 if settings.load_shapes else settings.interval_s or 0.0
        self._options = options
        self._network_at = network_at
        self._points: tuple[str, ...] | None = None
        self._network: FeederCopy | None = None
        self._curtailer = None if network_at else Curtailer(algorithm, options)
        self._wants_points = self._curtailer is None or self._curtailer.wants_context

    def bid(self, bids: BidSet, standing: bool) -> Shortcut | None:
        checked = Bids(
            bids.p_kw, bids.q_kvar, bids.utility, critical=bids.critical, priority=bids.priority, ids=bids.ids,
            point=bids.point if self._wants_points else None, points=bids.points, parent=bids.parent,
            parts=bids.parts if self._network_at else None,
        )  # fmt: skip
        if self._network_at:
            if checked.point is None:
                raise InputError(f"{self._algorithm} needs each bid's connection point: send its bus with it")
            if len(checked) and checked.point.max() >= len(bids.points):
                raise InputError(
                    f"a bid is at point {checked.point.max()}, and {len(bids.points)} points are named"
                )
            if bids.points != self._points:
                self._network = self._network_at(bids.points)
                options = replace(self._options, network=self._network)
                self._curtailer, self._points = Curtailer(self._algorithm, options), bids.points
        if self._network:
            from hil_rig.controller.network import on_network  # It loads OpenDSS.

            checked = on_network(self._network, checked, self._algorithm)
        assert self._curtailer is not None
        self._curtailer.bid(checked, standing)
        return shortcut_for(self._algorithm, checked)

    def decide(self, event: EventRequest) -> Result:
        assert self._curtailer is not None
        if self._network:
            self._follow(event)
        # With everyone off there is no state worth keeping, and a penalty could keep the island dark.
        present = event.present if event.present is not None and event.present.any() else None
        if (limits := event.limits) is None:
            return self._curtailer.decide(event.capacity_kva, event.reserve_kva, present, time_s=event.time_s)
        return self._curtailer.decide(
            limits.kva, limits.reserve_kva, present,
            capacity_kw=limits.kw, reserve_kw=limits.reserve_kw, time_s=event.time_s,
        )  # fmt: skip

    def arm(self, request: Arm) -> Column:
        assert self._curtailer is not None
        self._follow(request)
        cases = [(case.kva, case.reserve_kva, case.kw, case.reserve_kw) for case in request.cases]
        return self._curtailer.tables(cases, request.present, request.time_s)

    def _follow(self, request: EventRequest | Arm) -> None:
        bids = self._curtailer.bids if self._curtailer else None
        if self._network and bids is not None and bids.point is not None:
            self._network.follow(bids.p_kw, bids.q_kvar, bids.point, request.present)
            load = None if request.present is None else self._network.load(bids, request.present != 0)
            capacity_kva = math.inf
            if isinstance(request, EventRequest):
                capacity_kva = request.limits.kva if request.limits else request.capacity_kva
            self._network.advance(self._start_s + request.time_s, self._interval_s, load, capacity_kva)


def warm_server(
    settings: ControllerSettings,
    keys: Path | None = None,
    insecure: bool = False,
    limits: ServerLimits | None = None,
) -> Server:
    """A bound server whose first decision will be as quick as any."""
    entry = lookup(settings.algorithm)
    needs_network = entry.needs_network
    options = Options(settings.time_limit_s, settings.switching_penalty)
    network_at = None
    if needs_network:
        from hil_rig.controller.network import warm_networks  # It loads OpenDSS.

        network_at = warm_networks(settings, options)
    else:
        warm_up(settings.algorithm, options)
        warm_shortcut(settings.algorithm)
    wants_context = not needs_network and Curtailer(settings.algorithm, options).wants_context
    return Server(
        lambda: _Decider(settings, options, network_at),
        settings.endpoint,
        name=settings.algorithm,
        network_aware=needs_network or not entry.sheds,  # Either way, the plant is not to hold it to the sum.
        wants_present=needs_network or wants_context or settings.switching_penalty > 0,
        knows_priority=True,
        wants_ids=wants_context or needs_network,
        arms=True,
        keys=keys,
        insecure=insecure,
        limits=limits,
    )


def serve(server: Server, settings: ControllerSettings) -> None:
    """Until the process ends."""
    # All that is loaded now stays. Frozen, it is left out of collections, which would walk it on the clock.
    gc.freeze()
    with freed_memory_kept():
        server.serve(settings.busy_poll_ms)


class _Compiling(Listener):  # type: ignore[misc]
    """Sends a space for each function compiled. On a slow computer, all of them outlast `start_timeout_s`."""

    def __init__(self, launcher: BinaryIO) -> None:
        self._launcher = launcher

    def on_start(self, event: object) -> None:
        pass

    def on_end(self, event: object) -> None:
        self._launcher.write(b" ")
        self._launcher.flush()


def _serve_launcher() -> None:
    exit_with_parent(lambda: shutil.rmtree(sys.argv[2], ignore_errors=True))
    settings = msgspec.json.decode(sys.argv[1], type=ControllerSettings)
    # The launcher reads one line. Whatever a user's function prints goes to standard error.
    with os.fdopen(os.dup(1), "wb") as launcher:
        os.dup2(2, 1)
        try:
            with install_listener("numba:compile", _Compiling(launcher)):
                server = warm_server(settings)
            started = Started(server.endpoint)
        except (RigError, BridgeError, ValueError) as error:
            started = Started(error=str(error), bad_input=isinstance(error, ValueError))
        launcher.write(msgspec.json.encode(started) + b"\n")
    if not started.error:
        serve(server, settings)


if __name__ == "__main__":
    _serve_launcher()
