"""What a program written against a release relies on. Add to these lists; never take from them."""

import inspect
from pkgutil import resolve_name

import pytest
import typer.main

from hil_rig.cli.app import app
from hil_rig.curtailment import ALGORITHMS
from hil_rig.record.summary import Summary
from hil_rig.scenario.files import BUNDLED
from hil_rig.scenario.settings import Scenario

GATEWAY = (
    "--describe --duration-s --skip-s --customers --algorithm --controller --keys --reserve --deadline-ms "
    "--key-name --v-min --v-max --category --breaker-ms --delay-ms --out --junit --json"
)
OPTIONS = {
    "run": "--feeder --customers --case --capacity --capacity-profile --iterations --interval-s --seed --rebid "
    "--no-rebid --algorithm --time-limit-s --switching-penalty --controller --keys --key-name --reserve "
    "--deadline-ms --v-min --v-max --category --breaker-ms --controls --no-controls --rate --delay-ms "
    "--jitter-ms --loss --timeout-s --start-timeout-s --fallback --busy-poll-ms --out --junit --json",
    "init": "--feeder",
    "feeder": "--json",
    "solve": "--capacity --algorithm --feeder --v-min --v-max --time-of-day --time-limit-s --json",
    "report": "--out --junit --json",
    "export": "--table --file-read --pscad-out",
    "replay": "--algorithm --controller --keys --key-name --feeder --out --json",
    "compare": "--out --json",
    "check-voltage": "--category --channel --from --base-kv --trip --hold-gaps --json",
    "controller": "--bind --algorithm --feeder --v-min --v-max --controls --no-controls --knee-pu --time-limit-s "
    "--overload --switching-penalty --busy-poll-ms --keys --insecure --max-clients --max-bids --max-message-mb",
    "check-controller": "--keys --key-name --bus --timeout-s --json",
    "keys": "--client",
    "pscad": f"--scenario {GATEWAY}",
    "udp": f"--frame --peer --listen {GATEWAY}",
    "switchboard": "--port --coils --delay-ms --stuck-on --stuck-off --capacity",
    "sweep": "--vary --find --n-1 --out --workers --scheduler --confirm --no-confirm --round-trips --hardware "
    "--max-runs --cell-timeout-s --json",
    "study": "--out --full --seed --repeats --sizes --time-limit-s --workers --scheduler --json",
}

# Those before the star keep their places.
PARAMETERS = {
    "hil_rig:curtail": "p_kw q_kvar utility capacity_kva algorithm * critical present point options",
    "hil_rig:Options": "time_limit_s switching_penalty network *",
    "hil_rig:run": "scenario * out settings",
    "hil_rig:sweep": "scenario * vary find n_minus_1 out workers scheduler hardware confirm round_trips settings",
    "hil_rig:load_run": "run *",
    "hil_rig:Recorder": "client p_kw q_kvar utility * out ids critical bus buses generators settle_s settings",
    "hil_rig:Recorder.bid": "self p_kw q_kvar utility *",
    "hil_rig:Recorder.event": "self time_s capacity_kva decision reserve_kva *",
    "hil_rig:Recorder.sample": "self time_s voltages_pu source_kw source_kvar *",
    "hil_rig.curtailment:Bids": "p_kw q_kvar utility * critical point",
    "hil_rig.curtailment:Curtailer": "algorithm options *",
    "hil_rig.curtailment:Curtailer.bid": "self bids standing *",
    "hil_rig.curtailment:Curtailer.decide": "self capacity_kva reserve_kva present *",
    "hil_rig.curtailment:warm_up": "algorithm options *",
    "bridge:BidSet": "p_kw q_kvar utility critical point points *",
    "bridge:Impairment": "delay_ms jitter_ms loss seed *",
    "bridge:Client": "endpoint timeout_s * keys key_name json impairment busy_poll_ms",
    "bridge:Client.hello": "self timeout_s *",
    "bridge:Client.bid": "self p_kw q_kvar utility * critical bus",
    "bridge:Client.send_bids": "self bids timeout_s *",
    "bridge:Client.decide": "self capacity_kva time_s * reserve_kva bids present",
    "bridge:Client.request": "self capacity_kva time_s * reserve_kva bids present",
    "bridge:Client.poll": "self wait_s *",
    "bridge:Client.clock_offset": "self samples *",
}

ATTRIBUTES = {
    "hil_rig": "InputError RigError RunError Run __version__",
    "hil_rig:Recorder": "close __enter__",
    "hil_rig:Run": "iterations decisions customers buses",
    "bridge": "BridgeError ProtocolError RefusedError ReplyTimeout SetupError VersionError",
    "bridge:Client": "close __enter__",
    "bridge:Decision": "served utility round_trip_ns decide_ns encode_ns sent_ns received_ns ready_ns status gap note",
    "bridge:ClockOffset": "offset_ns uncertainty_ns one_way_ns",
}

NAMES = {
    "algorithms": (ALGORITHMS, "gra gua gda gra-pf gra-plus elastic exact opf"),
    "scenarios": (
        BUNDLED,
        "demo islanding weak-feeder feeder-cr feeder-cm dynamic switchboard udp-plant pscad-plant pscad-source",
    ),
    "settings": (
        Scenario.__struct_fields__,
        "name seed feeder customers case total_kva start_on controls overload knee_pu breaker_ms capacity_kva "
        "events capacity_profile iterations duration_s interval_s rebid start_time algorithm reserve_kva "
        "time_limit_s switching_penalty controller keys key_name start_timeout_s timeout_s fallback max_misses "
        "deadline_ms v_min_pu v_max_pu category trip rate_hz delay_ms jitter_ms loss busy_poll_ms modbus link",
    ),
    "summary": (
        Summary.__struct_fields__,
        "verdict status cause name out controller rules iterations customers failed_iterations failed not_checked "
        "first_failure deadline_ms round_trip_ms decide_ms switch_ms loop_ms too_few_samples misses "
        "longest_miss_run unanswered overruns deadline_margin_ms capacity_margin_kva voltage_pu ansi_ranges "
        "loading_pct branch sag_pu sag_ms budget_ms margin_ms trip_elements mean_utility mean_served "
        "switchings "
        "other_load_kw other_load_kvar counters warnings",
    ),
}


def missing(words, present):
    return [word for word in words.split() if word not in present]


@pytest.mark.parametrize("command", OPTIONS)
def test_a_command_keeps_its_options(command):
    parameters = typer.main.get_command(app).commands[command].params
    assert (
        missing(OPTIONS[command], [flag for each in parameters for flag in each.opts + each.secondary_opts])
        == []
    )


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_callable_keeps_its_parameters(name):
    in_place, by_name = PARAMETERS[name].split("*")
    parameters = inspect.signature(resolve_name(name)).parameters
    positional = [each.name for each in parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert positional[: len(in_place.split())] == in_place.split()
    assert missing(by_name, parameters) == []


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_module_or_class_keeps_its_attributes(name):
    assert missing(ATTRIBUTES[name], dir(resolve_name(name))) == []


@pytest.mark.parametrize("kind", NAMES)
def test_the_names_that_users_type_stay(kind):
    present, words = NAMES[kind]
    assert missing(words, present) == []


@pytest.mark.parametrize(
    "name",
    [
        "hil_rig.loop.plant:Plant", "hil_rig.loop.iteration:Loop", "hil_rig.loop.judge:Judge",
        "hil_rig.loop.ride_through:RideThrough", "hil_rig.loop.controller:serve",
        "hil_rig.loop.feeder_plant:FeederPlant", "hil_rig.loop.gateway_links:Simulator",
        "hil_rig.curtailment.registry:Options", "hil_rig.curtailment.registry:Rank", "hil_rig.recorder:Recorder",
        "hil_rig.waveforms:write_pscad_files", "hil_rig.experiment:conduct_run", "hil_rig.arrays:compiled",
    ],
)  # fmt: skip
def test_a_module_that_the_manual_named_answers_to_that_name(name):
    assert callable(resolve_name(name))
