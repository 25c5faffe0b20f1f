"""What a launcher and its controller tell each other, outside the protocol."""

from msgspec import Struct

from bridge.server import LOOPBACK
from bridge.transport import BUSY_POLL_MS
from hil_rig.scenario.sources import Source, Switching

OPF_AND_BREAKERS = (
    "opf takes no breaker that is a line of the model, or has loads at several buses; use gra-pf"
)


class ControllerSettings(Struct, frozen=True, kw_only=True):
    endpoint: str = LOOPBACK
    algorithm: str = "gra"
    time_limit_s: float = 10.0
    switching_penalty: float = 0.0
    busy_poll_ms: float = BUSY_POLL_MS
    # For the algorithms that keep a copy of the network.
    feeder: str | None = None
    taken: tuple[str, ...] = ()
    v_min_pu: float = 0.88
    v_max_pu: float = 1.10
    controls: bool = True
    knee_pu: float = 0.85
    overload: float = 1.2
    category: str = "II"
    absorb_kw: float | None = None
    start_time: str = "00:00"
    interval_s: float | None = None
    load_shapes: bool | str = False
    source: tuple[Source, ...] = ()
    source_kind: str | None = None
    source_figures: dict[str, float] = {}
    # They stand for the breakers' signals, so none is read before its time.
    event: tuple[Switching, ...] = ()


class Started(Struct, frozen=True):
    """The one line that a launched controller prints."""

    endpoint: str = ""
    error: str = ""
    bad_input: bool = False


class ConnectionSettings(Struct, frozen=True):
    """How the plant reaches its controller: an outside one at `controller`, or else ours."""

    controller: str | None
    keys: str | None
    key_name: str
    start_timeout_s: float
    timeout_s: float | None
    deadline_ms: float
    delay_ms: float
    jitter_ms: float
    loss: float
    pre_arm: bool
    assume_latency_ms: float | None
    seed: int
