"""How the owner's commands reach the running agent: one word in, one JSON object out."""

import fcntl
import json
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ap_agent.interfaces import DeviceError

_PATIENCE_SECONDS = 30


@contextmanager
def sole_agent(folder: Path) -> Iterator[None]:
    """Two agents would undo each other's work. The kernel frees the lock however its holder dies."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DeviceError("an agent is already running") from None
        yield


class Console:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "console"
        self._path.unlink(missing_ok=True)
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.bind(str(self._path))
        self._path.chmod(0o600)
        self.socket.listen()

    def serve(self, answer: Callable[[str], dict[str, Any]]) -> None:
        with suppress(OSError), self.socket.accept()[0] as caller:
            caller.settimeout(1)
            caller.sendall(json.dumps(answer(caller.recv(64).decode(errors="replace"))).encode())

    def close(self) -> None:
        self.socket.close()
        self._path.unlink(missing_ok=True)


def ask(folder: Path, word: str) -> dict[str, Any] | None:
    """The running agent's answer, or None if none is running."""
    with socket.socket(socket.AF_UNIX) as agent:
        agent.settimeout(_PATIENCE_SECONDS)
        try:
            agent.connect(str(folder / "console"))
            agent.sendall(word.encode())
            with agent.makefile("rb") as reply:
                return dict(json.load(reply))
        except (FileNotFoundError, ConnectionRefusedError):
            return None
        except (OSError, ValueError) as error:
            raise DeviceError(f"the agent did not answer: {error}") from None
