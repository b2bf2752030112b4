"""The agent's decoder and the controller's pydantic must accept the same messages."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from ap_agent import protocol
from ap_agent.protocol import (
    Account,
    Bid,
    Departure,
    Directive,
    Guest,
    Neighbour,
    ProtocolError,
    Report,
    Sighting,
    Station,
    Steering,
    Usage,
)
from controller.messaging.messages import RefusedError, parse
from tests.support.examples import bid, bssid, mac
from tests.support.mutations import mutated

pytestmark = pytest.mark.security

EXAMPLES = [
    bid(
        1,
        0.1,
        [Station(mac(1), "radio0", 9.5, True, "zoë@example.net", (Sighting(bssid(2), -60),))],
        currency="EUR",
        latitude=1.5,
    ),
    Directive(
        1,
        2,
        "boot",
        3,
        0.5,
        30,
        15,
        guests=(Guest("radio0", 2, (mac(1),)),),
        departures=(Departure(Neighbour(bssid(2), 6, 81), True, (mac(2),)),),
    ),
    Report(
        "boot",
        1,
        (Account(1, 2, 30, 10, (Usage(True, 3, 4, 5),), True, "paused"),),
        (Steering(bssid(2), "forced"),),
    ),
]
ADAPTERS = {type(example): TypeAdapter(type(example)) for example in EXAMPLES}


@pytest.mark.parametrize("message", EXAMPLES)
def test_a_message_survives_the_wire_and_unknown_fields(message):
    payload = json.dumps(json.loads(protocol.encode(message)) | {"from_a_later_version": [{}]}).encode()
    assert protocol.decode(type(message), payload) == message == parse(ADAPTERS[type(message)], payload)


@pytest.mark.parametrize("example", EXAMPLES)
@given(data=st.data())
def test_both_ends_judge_a_damaged_message_alike(example, data):
    payload = data.draw(mutated(json.loads(protocol.encode(example))))
    try:
        at_agent = protocol.decode(type(example), payload)
    except ProtocolError:
        with pytest.raises(RefusedError):
            parse(ADAPTERS[type(example)], payload)
    else:
        assert parse(ADAPTERS[type(example)], payload) == at_agent


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b" " * (protocol.MAX_MESSAGE_BYTES + 1), "larger than"),
        (b"[" * 17 + b"]" * 17, "nested"),
        (b"[" * 100_000, "nested"),
        (b'"\\' * 100_000, "not JSON"),
        (b"\xff", "not JSON"),
        (protocol.encode(bid(1, 1)).replace(b"10.0", b"NaN"), "capacity_mbps"),
        (protocol.encode(bid(1, 1, range(protocol.MAX_STATIONS + 1))), "stations: must be at most 512"),
    ],
    ids=["size", "depth", "unclosed", "escapes", "bytes", "nan", "stations"],
)
def test_limits_are_named(payload, cause):
    with pytest.raises(ProtocolError, match=cause):
        protocol.decode(Bid, payload)
    with pytest.raises(RefusedError):
        parse(ADAPTERS[Bid], payload)


def test_a_crowded_ap_is_within_the_limits():
    hears = tuple(Sighting(bssid(n), -60.5) for n in range(6))
    crowd = [
        Station(mac(n), "radio0", 123.4, True, f"{n:040}@example.net", hears)
        for n in range(protocol.MAX_STATIONS)
    ]
    assert len(protocol.decode(Bid, protocol.encode(bid(1, 1, crowd))).stations) == protocol.MAX_STATIONS


def test_brackets_inside_a_string_are_not_nesting():
    message = bid(1, 1, [Station(mac(1), "radio0", identity='\\"' + "[" * 40)])
    assert protocol.decode(Bid, protocol.encode(message)) == message
