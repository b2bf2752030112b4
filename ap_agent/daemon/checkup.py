"""What the daemon finds out about its own router, for the operator."""

import os
import re
import threading
import time
from contextlib import suppress
from pathlib import Path

from ap_agent import doctor

USUAL_SECONDS = 600.0
LEAST_SECONDS = 10.0
_WATCHED_ANYWAY = ("guests", "tunnel")
"""The daemon tests these all the time, and a second test could disturb the first."""


class Checkup:
    """Runs the doctor's checks on a thread of its own, since they take seconds."""

    def __init__(self, file: Path) -> None:
        self._file, self._wanted = file, threading.Event()
        self._symptoms: object = None
        self.failing: frozenset[str] = frozenset()

    def note(self, symptoms: object) -> None:
        """Check again soon if these differ from the last."""
        if symptoms != self._symptoms:
            self._symptoms = symptoms
            self._wanted.set()

    def run(self) -> None:
        while True:
            self._wanted.clear()
            findings = doctor.examine_router(self._file, skip=_WATCHED_ANYWAY)
            self.failing = frozenset(finding.subject for finding in findings if finding.remedy)
            time.sleep(LEAST_SECONDS)
            self._wanted.wait(USUAL_SECONDS)


def platform(release_file: Path = Path("/etc/os-release")) -> str:
    """Such as `OpenWrt 24.10.2 mips`. It has neither the router's model nor its host name."""
    release: dict[str, str] = {}
    with suppress(OSError):
        text = release_file.read_text(encoding="ascii", errors="ignore")
        release = dict(re.findall(r"""^(NAME|VERSION_ID)=["']?([ !#-&(-~]*)""", text, re.MULTILINE))
    words = (release.get("NAME", "Linux")[:24], release.get("VERSION_ID", "")[:20], os.uname().machine[:16])
    return " ".join(filter(None, words))
