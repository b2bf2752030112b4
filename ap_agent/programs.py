"""Running the router's own programs. There is no shell, so an argument stays an argument."""

import re
import subprocess

from ap_agent.interfaces import DeviceError

MAC = r"[0-9a-f]{2}(?::[0-9a-f]{2}){5}"
_PATIENCE_SECONDS = 20


def run(*command: str, script: str = "") -> str:
    """A program's output. A failure quotes its first complaint, without any MAC address."""
    try:
        done = subprocess.run(
            command, input=script, capture_output=True, errors="replace", timeout=_PATIENCE_SECONDS
        )
    except FileNotFoundError:
        raise DeviceError(f"{command[0]} is not installed") from None
    except subprocess.TimeoutExpired:
        raise DeviceError(f"{command[0]} did not finish in {_PATIENCE_SECONDS} s") from None
    except OSError as error:
        raise DeviceError(f"{command[0]} could not start: {error.strerror}") from None
    if done.returncode:
        complaint = done.stderr.strip().partition("\n")[0] or f"exit status {done.returncode}"
        raise DeviceError(f"{command[0]}: {re.sub(MAC, '<mac>', complaint, flags=re.IGNORECASE)}")
    return done.stdout
