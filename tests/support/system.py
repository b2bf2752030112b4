"""What tests need from the machine: programs, samples, ports, and patience."""

import os
import shutil
import socket
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
SAMPLES = Path(os.environ.get("AIRLEASE_SAMPLES", ROOT.parent / "shared/samples"))
"""Public data that is not ours to distribute. docs/benchmarks.md says where it comes from."""
ITU_LOADS = SAMPLES / "cells/itu_cell_loads.csv"


def program(name, package, *folders):
    """The path of a system program. Without it the test skips, or under CI fails."""
    path = shutil.which(name, path=os.pathsep.join([*map(str, folders), os.environ["PATH"], "/usr/sbin"]))
    if path is None:
        reason = f"needs {name}: install the Debian package {package}"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return path


def sample(name):
    path = SAMPLES / name
    if not path.exists():
        pytest.skip(f"needs the public sample {name}, which is not part of the project")
    return path


def listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what, timeout=60):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value
