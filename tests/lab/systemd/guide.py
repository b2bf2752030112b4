"""Reads commands from the docs, and types them as their reader would."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.lab.machine import OUT, Process, run

ROOT = Path(__file__).parents[3]
CLONE = Path("/root/airlease")
"""Where root would keep it, and so where the services' users cannot look."""
PATIENCE = 400
"""Seconds. Emulated, the controller's commands take half a minute each, and longer on a busy host."""

_DOWNLOADS = ("apt install ", "sudo apt install ", "python3 -m venv ", "/opt/airlease/bin/pip ", "pipx ")


def section(heading, page="field-trial.md"):
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"^#+ {re.escape(heading)}.*?(?=^##+ |\Z)", text, flags=re.MULTILINE | re.DOTALL)[0]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL)


def commands(text):
    """All but those that install packages, since the machine has no network."""
    lines = (line for block in blocks(text, "sh") for line in block.splitlines())
    return [line for line in lines if not line.startswith(_DOWNLOADS)]


class Shell:
    """Root's shell in the clone, on one of the lab's hosts. guide.log has all that was typed and printed."""

    def __init__(self, host=None, enter=(), folder=CLONE):
        # `ip netns exec` would also hide the control groups from systemctl.
        self._enter = (*(("nsenter", f"--net=/run/netns/{host}") if host else ()), *enter)
        self._folder = folder
        self._functions, self.succeeded = [], set()
        self._second_terminal, self._begun = ThreadPoolExecutor(1), {}

    def type(self, *lines, **placeholders):
        """Each must succeed. Returns what each printed."""
        return [self._type(line, placeholders) for line in lines]

    def begin(self, *lines, **placeholders):
        """Type them in a second terminal, while the scenarios go on."""
        for line in lines:
            self._begun[line] = self._second_terminal.submit(self._type, line, placeholders)

    def finish(self, *lines):
        """Wait for lines that were begun. Each must succeed. Returns what each printed."""
        return [self._begun[line].result() for line in lines]

    def leave_running(self, name, line):
        return Process(name, None, *self._enter, "bash", "-ec", f"cd {self._folder}; exec {line}")

    def _type(self, line, placeholders):
        if re.match(r"\w+\(\) ", line):
            self._functions.append(line)
        as_written = line
        for name, value in placeholders.items():
            line = line.replace(name, str(value))
        script, began = "\n".join([f"cd {self._folder}", *self._functions, line]), time.monotonic()
        done = run(None, *self._enter, "bash", "-ec", script, check=False, script="", timeout=PATIENCE)
        with (OUT / "guide.log").open("a") as log:
            log.write(f"# {line}  # {time.monotonic() - began:.0f} s\n{done.stderr}{done.stdout}")
        assert done.returncode == 0, f"{line}: {done.stdout}{done.stderr}"
        self.succeeded.add(as_written)
        return done.stdout
