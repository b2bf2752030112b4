"""One lab serves every scenario, since it takes a minute to start."""

import socket

import pytest

from tests.lab.machine import OUT
from tests.lab.scene import FIGURES, Lab

SO_TIMESTAMP = 29


@pytest.fixture(scope="session", autouse=True)
def packet_timestamps():
    """Keeps them on, so that ping does not switch them on and off.

    The kernel switches them by rewriting its receive path. On a busy host QEMU 7.2 may go on running the
    half-rewritten code, and the machine then hangs or panics.
    """
    with socket.socket(type=socket.SOCK_DGRAM) as held:
        held.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        yield


@pytest.fixture(scope="session")
def lab():
    return Lab()


def pytest_terminal_summary(terminalreporter):
    for figure in FIGURES:
        terminalreporter.write_line(f"measured: {figure}")
    passed, failed, errors = (
        len(terminalreporter.stats.get(key, ())) for key in ("passed", "failed", "error")
    )
    (OUT / "tally").write_text(f"{passed} passed, {failed + errors} failed\n")


def pytest_runtest_logreport(report):
    """pytest explains failures only at the end, which may be minutes away."""
    if report.failed:
        with (OUT / "failures.log").open("a") as log:
            print(report.nodeid, report.longreprtext, *FIGURES, sep="\n", file=log)
