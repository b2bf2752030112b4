"""The watchdog, against a server that has gone quiet. test_carriers.py has one that answers."""

import asyncio
import socket

import pytest

from controller.gateway import radsec


def test_a_connection_whose_probe_is_not_answered_fails(monkeypatch):
    monkeypatch.setattr(radsec, "IDLE_SECONDS", 0.1)
    request = bytes([1, 0, 0, 20]) + bytes(16)

    async def connect(near):
        requests = asyncio.Queue()
        for _ in range(2):
            requests.put_nowait(request)
        await radsec._Connection(*await asyncio.open_connection(sock=near), "radsec").run(requests, print)

    near, far = socket.socketpair()
    with far, pytest.raises(OSError, match="no answer to Status-Server"):
        try:
            asyncio.run(connect(near))
        finally:
            sent = far.recv(4096)
    assert sent[:20] == request and sent[20:24] == bytes([12, 1, 0, 38]) and len(sent) == 58
