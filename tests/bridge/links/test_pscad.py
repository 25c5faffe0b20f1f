import math

import numpy as np
import pytest

from bridge.errors import SetupError
from bridge.links.link import Band, Clock, LinkError
from bridge.links.pscad import Dimensions, PscadLink
from bridge.links.pscad_cfg import read_cfg
from tests.external.gateway import vendor
from tests.external.gateway.pscad_peer import Pscad
from tests.processes import descendants

MS = 1_000_000


def connect(pscad, *channels, timeout_s=30, start_timeout_s=60, snapshot_ns=0):
    dimensions = [Dimensions(*channel) for channel in channels]
    return PscadLink(
        read_cfg(pscad.cfg), dimensions, Clock(0, 1e9), step_ns=MS, timeout_s=timeout_s,
        start_timeout_s=start_timeout_s, snapshot_ns=snapshot_ns,
    )  # fmt: skip


def advance(link, outputs, until_ns):
    """Through as many batches as the machine's speed makes of it."""
    batches = [link.advance(np.array(outputs, dtype=float), until_ns, Band())]
    while batches[-1].times_ns[-1] < until_ns:
        batches.append(link.advance(np.array(outputs, dtype=float), until_ns, Band()))
    return map(np.concatenate, zip(*batches, strict=True))


def echo(time_s, ours):
    return [time_s, 2 * ours[0]]


def vendor_processes():
    return [child for child in descendants() if "pscad_" in str(child.cmdline())]


def test_a_thousand_steps_cross_three_channels_exactly(cosim, tmp_path):
    def model(time_s, ours):
        return [time_s, sum(ours), round(time_s * 1000)]

    with Pscad(tmp_path, model, {1: (2, 1), 7: (0, 2), 9: (1, 0)}, 1000) as pscad:
        link = connect(pscad, (1, 2, 1), (7, 0, 2), (9, 1, 0))
        early_ns, early = advance(link, [1, 2, 4], 300 * MS)
        late_ns, late = advance(link, [8, 16, 32], 1000 * MS)
        link.close(finished=True)
    assert [*early_ns, *late_ns] == [step * MS for step in range(1, 1001)]
    assert [*early[:, 2], *late[:, 2]] == list(range(1, 1001))
    assert [*early[:, 1], *late[:, 1]] == [7] * 300 + [56] * 700
    assert pscad.received == [[1, 2, 4]] * 300 + [[8, 16, 32]] * 700
    assert pscad.completed
    assert not vendor_processes()


@pytest.mark.parametrize("news", [9.0, math.nan])
def test_a_batch_ends_on_the_step_that_leaves_the_band(cosim, tmp_path, news):
    with Pscad(tmp_path, lambda t, _: [t, 5.0 if t < 0.0035 else news], {1: (2, 1)}, 100) as pscad:
        link = connect(pscad, (1, 2, 1))
        while (samples := link.advance(np.zeros(1), 100 * MS, Band(1, 4, 6))).values[-1, 1] == 5:
            pass
        link.close(finished=False)
    assert samples.times_ns[-1] == 4 * MS
    assert len(pscad.received) == 4
    assert not pscad.completed


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("vanish", "stopped answering"),
        ("freeze", "stopped answering"),
        ("finish", "time signal reads 0.05 s"),
    ],
)
def test_a_peer_that_ends_early_is_an_error_and_leaves_no_process(cosim, tmp_path, ending, cause):
    with Pscad(tmp_path, echo, {1: (2, 1)}, 50, ending=ending) as pscad:
        link = connect(pscad, (1, 2, 1), timeout_s=1)
        advance(link, [1], MS)
        assert len(vendor_processes()) == 2
        with pytest.raises(LinkError, match=cause):
            advance(link, [1], 100 * MS)
        link.close(finished=False)
    assert not pscad.completed
    assert not vendor_processes()


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        ({1: (3, 1)}, "PSCAD sends 3 values and receives 1, but the signal map has 2 from it and 1 to it"),
        ({1: (2, 9000)}, "receives 9000"),
        ({2: (2, 1)}, "offers no channel 1"),
    ],
)
def test_components_that_differ_from_the_map_are_named(cosim, tmp_path, theirs, cause):
    with Pscad(tmp_path, echo, theirs, 10) as pscad, pytest.raises(SetupError, match=cause):
        connect(pscad, (1, 2, 1))
    assert not pscad.completed
    assert not vendor_processes()


def test_the_largest_message_passes_and_one_value_more_is_refused(cosim, tmp_path):
    with Pscad(tmp_path, lambda t, ours: [t, *ours[1:]], {1: (8190, 8190)}, 2) as pscad:
        with pytest.raises(SetupError, match="8,191 values"):
            connect(pscad, (1, 2, 8191))
        link = connect(pscad, (1, 8190, 8190))
        _, values = advance(link, range(8190), 2 * MS)
        link.close(finished=True)
    assert values[1, 1:].tolist() == list(range(1, 8190))


def test_a_pscad_that_never_starts_is_not_waited_for(cosim, tmp_path):
    pscad = Pscad(tmp_path, echo, {1: (2, 1)}, 10)
    with pscad.listener, pytest.raises(LinkError, match=r"sent nothing within 0\.3 s"):
        connect(pscad, (1, 2, 1), start_timeout_s=0.3)
    assert not vendor_processes()


@pytest.mark.parametrize(("defaults", "snapshot_ns"), [(True, 0), (False, 2000 * MS)])
def test_a_case_from_a_snapshot_is_followed_in_its_own_time(cosim, tmp_path, defaults, snapshot_ns):
    with Pscad(tmp_path, echo, {1: (2, 1)}, 50, start_s=2, time_s=2.05, defaults=defaults) as pscad:
        link = connect(pscad, (1, 2, 1), snapshot_ns=snapshot_ns)
        times_ns, values = advance(link, [1], 2050 * MS)
        assert link.doubt() == ""
        link.close(finished=True)
    assert times_ns.tolist() == [ms * MS for ms in range(2001, 2051)]
    assert values[:, 0] == pytest.approx(times_ns / 1e9)
    assert pscad.completed


@pytest.mark.parametrize(
    ("time_s", "until_ms", "doubt"),
    [
        (0.1, 100, ""),
        (0.1, 60, "runs for 0.1 s, and only its first 0.06 s"),
        (0, 100, ""),
        (0, 60, "goes on"),
    ],
)
def test_a_case_that_outlasts_our_run_is_noticed(cosim, tmp_path, time_s, until_ms, doubt):
    with Pscad(tmp_path, echo, {1: (2, 1)}, 100, time_s=time_s) as pscad:
        link = connect(pscad, (1, 2, 1))
        advance(link, [1], until_ms * MS)
        said = link.doubt()
        link.close(finished=True)
    assert doubt in said if doubt else not said


CFG = """Version: 1
Client: 40001
Address: localhost
Port: 30001
ComFabx86: é.dll
ComFabx64: é.dll
Time: 2.5
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_cfg_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "é.dll").touch()
    (tmp_path / "a.cfg").write_bytes(CFG.replace("\n", "\r\n").replace("Port", "PORT").encode(encoding))
    cfg = read_cfg(tmp_path / "a.cfg")
    assert (cfg.client, cfg.address, cfg.port, cfg.duration_s) == (40001, "localhost", 30001, 2.5)
    assert cfg.library == tmp_path / "é.dll"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (CFG, "", 'no "Version:" line'),
        ("Version: 1", "Version: 2", "only version 1"),
        ("Port: 30001", "", 'no "Port:" line'),
        ("30001", "70000", 'Port is "70000"'),
        ("40001", "x", 'Client is "x"'),
        ("é.dll", "gone.dll", "not a file"),
        ("é.dll", "x" * 300, "at most 255"),
        ("2.5", "nan", 'Time is "nan"'),
    ],
)
def test_a_faulty_cfg_names_its_fault(tmp_path, old, new, cause):
    (tmp_path / "é.dll").touch()
    (tmp_path / "a.cfg").write_text(CFG.replace(old, new), encoding="utf-8")
    with pytest.raises(SetupError, match=cause):
        read_cfg(tmp_path / "a.cfg")


def test_a_transport_that_cannot_be_loaded_is_named(cosim, tmp_path):
    (library := tmp_path / "ComFab.dll").write_bytes(b"for another processor")
    with Pscad(tmp_path, echo, {1: (2, 1)}, 10) as pscad:
        pscad.cfg.write_text(
            pscad.cfg.read_text("utf-8").replace(str(vendor.transport()), str(library)), "utf-8"
        )
        with pytest.raises(SetupError, match=r'ComFab\.dll" cannot be loaded'):
            connect(pscad, (1, 2, 1))
