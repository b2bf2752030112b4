"""A port given to two servers fails some other test, rarely and far from the cause."""

import socket
from contextlib import closing
from itertools import islice

import pytest

from controller.simulation import demo
from tests.support.ports import BLOCK, unused, unused_ports


def test_two_takers_never_get_the_same_port():
    with closing(unused_ports()) as ours, closing(unused_ports()) as theirs:
        ports = [port for pair in islice(zip(ours, theirs, strict=True), 2 * BLOCK) for port in pair]
    assert len(set(ports)) == 4 * BLOCK


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM], ids=["tcp", "udp"])
def test_a_port_in_use_is_passed_over(kind):
    with closing(unused_ports()) as ports, socket.socket(type=kind) as server:
        taken = next(filter(unused, range(next(ports) + 1, 65536)))
        server.bind(("127.0.0.1", taken))
        assert next(ports) > taken


def test_the_demo_draws_no_port_that_it_has_already_chosen():
    chosen = []
    for _ in range(1000):  # Left to itself, Linux repeats a port within about a hundred draws.
        chosen.append(demo.free_port(besides=chosen))
    assert len(set(chosen)) == 1000
