import ast
import re
import struct
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge import BidSet, ProtocolError, SetupError, VersionError, codec, json_codec
from bridge.blocks import decode_block, encode_block
from bridge.messages import BidsRequest, Curtailment, EventRequest, Hello, Ready, Refusal
from tests.support import ROOT, shared

BIDS = BidSet(*np.array([[3.0, 4.0], [1.0, -2.0], [5.0, 0.0], [1.0, 0.0], [1.0, 0.0]]), ("b1", "bü.2"))
MESSAGES = [
    Hello(1, 5),
    BidsRequest(2, 6, 2, BIDS),
    BidsRequest(2, 6, 2, BidSet(*np.empty((3, 0)))),
    EventRequest(3, 7, 2, 0.25, 100.0, 2.5),
    EventRequest(4, -8, 4, 0.5, 10.0, 0.0, BIDS, np.array([0.0, 1.0])),
    Ready(1, 10, 20, "gra-pf", True, False),
    Curtailment(3, 10, 20, 0.25, np.array([1.0, 0.0]), 5.0),
    Curtailment(3, 10, 20, 0.25, np.array([1.0, 0.5]), 5.0, "unproven", 0.01, "out of time"),
    Refusal(9, 1, 2, 4, "utility[0] is negative"),
    EventRequest(5, 9, 5, 0.5, 10.0, 1.0, BidSet(BIDS.p_kw, BIDS.q_kvar, BIDS.utility)),
    # Of the same length as three columns of two, but not laid out so.
    EventRequest(6, 9, 6, 0.5, 10.0, 1.0, BidSet(np.ones(3), np.zeros(2), np.ones(1))),
]
FORMS = pytest.mark.parametrize("form", [codec, json_codec], ids=["binary", "json"])


def plain(message):
    return type(message), msgspec.to_builtins(message, enc_hook=np.ndarray.tolist)


def test_blocks_are_the_vendors_data_messages_byte_for_byte():
    cases = re.findall(r"values=(\(.*\))\n\S+ \d+ (.*)", shared("pscad/messages.txt").read_text())
    assert len(cases) == 7
    for fields, hexadecimal in cases:
        (channel, time_s, *values), data = ast.literal_eval(fields), bytes.fromhex(hexadecimal)
        assert encode_block(channel, time_s, values) == data
        decoded = decode_block(data)
        assert (*decoded[:2], decoded[2].tolist()) == (channel, time_s, values)


def test_an_event_carries_the_vendors_bytes_behind_its_envelope():
    vendors = re.search(r"emtdc->client 28 (.*)", shared("pscad/messages.txt").read_text())[1]
    assert codec.encode(EventRequest(1, 0, 1, 0.001, 2.0, 60.0))[44:] == bytes.fromhex(vendors)


def test_a_block_refuses_more_than_pscad_can_carry():
    with pytest.raises(SetupError, match="8,190"):
        encode_block(1, 0.0, np.zeros(8191))


def test_the_bytes_in_the_manual_are_the_codecs():
    listings = re.findall(r"```\n(48 52.*?)```", (ROOT / "docs/protocol.md").read_text("utf-8"), re.DOTALL)
    event, reply = (bytes.fromhex("".join(line[:48] for line in text.splitlines())) for text in listings)
    assert codec.encode(EventRequest(2, 1000, 1, 0.5, 10.0)) == event
    assert codec.encode(Curtailment(2, 16, 32, 0.5, np.array([True, False]), 3.0)) == reply


@FORMS
@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_a_message_survives_the_wire(form, message):
    assert plain(form.decode(form.encode(message))) == plain(message)


def test_a_long_column_is_split_into_blocks_that_pscad_could_carry():
    served = np.random.default_rng(1).random(20_000)
    frame = codec.encode(Curtailment(1, 0, 0, 0.0, served, 0.0))
    at, counts = 40, []
    while at < len(frame):
        (size,) = struct.unpack_from(">I", frame, at)
        counts.append((size - 12) // 8)
        at += 4 + size
    assert counts == [2, 8190, 8190, 3620]
    assert np.array_equal(codec.decode(frame).served, served)


def test_an_unknown_channel_is_skipped():
    extra = encode_block(99, 0.0, [1.0])
    frame = codec.encode(MESSAGES[3]) + len(extra).to_bytes(4, "big") + extra
    assert plain(codec.decode(frame)) == plain(MESSAGES[3])


@pytest.mark.parametrize(("form", "frame"), [(codec, b"HRIG\0\7"), (json_codec, b'{"version": 7}')])
def test_another_version_is_named_beside_ours(form, frame):
    with pytest.raises(VersionError, match=r"version 7.*version 1"):
        form.decode(frame)


@FORMS
def test_no_cut_message_crashes_the_decoder_or_passes_for_the_whole(form):
    for message in MESSAGES:
        frame = form.encode(message)
        for length in range(len(frame)):
            with suppress(ProtocolError):
                cut = form.decode(frame[:length])
                assert plain(cut) != plain(message)


@FORMS
@settings(max_examples=600)
@given(
    message=st.sampled_from(MESSAGES),
    changes=st.lists(st.tuples(st.integers(0, 400), st.binary(min_size=1, max_size=4)), max_size=4),
    padding=st.binary(max_size=24),
)
def test_damaged_bytes_give_a_message_or_a_protocol_error_in_little_memory(form, message, changes, padding):
    frame = bytearray(form.encode(message))
    for at, data in changes:
        at %= len(frame)
        frame[at : at + len(data)] = data
    frame = bytes(frame) + padding
    tracemalloc.start()
    try:
        with suppress(ProtocolError):
            assert isinstance(
                form.decode(frame), (Hello, BidsRequest, EventRequest, Ready, Curtailment, Refusal)
            )
        assert form.sequence_of(frame) >= 0
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("form", "frame", "cause"),
    [
        (codec, codec.encode(Hello(1, 0)) + b"\xff\xff\xff\xf4\0\0\0\2", "cut short"),
        (codec, codec.encode(Hello(1, 0)) + b"\0\0\0\4\0\0\0\0" * 10_000, "over 8,192 blocks"),
        (json_codec, b'{"version": 1, "x": ' + b"[" * 100_000, "not valid"),
        (json_codec, b"{" + b" " * 2**24, "use the binary form"),
    ],
    ids=["huge length", "many blocks", "deep nesting", "long json"],
)
def test_a_costly_message_is_refused(form, frame, cause):
    with pytest.raises(ProtocolError, match=cause):
        form.decode(frame)


def test_importing_the_bridge_loads_nothing_heavy():
    code = "import sys, bridge; print({'numba', 'pandas', 'opendssdirect', 'hil_rig'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120).strip() == "set()"
