"""All that the running agent writes to flash: the owner's pause, and guests' bytes under a data cap."""

import json
from collections.abc import Mapping
from pathlib import Path

from ap_agent.config.model import Router
from ap_agent.flash import write_whole
from ap_agent.interfaces import DeviceError

FORMAT = 1


def remember_pause(router: Router, paused: bool) -> None:
    if paused:
        router.state_folder.mkdir(parents=True, exist_ok=True)
        write_whole(router.pause_file, "")
    else:
        router.pause_file.unlink(missing_ok=True)


class FileStore:
    def __init__(self, folder: Path) -> None:
        self._file = folder / "usage.json"

    def load(self) -> dict[str, int]:
        """A file that cannot be read stops the agent, since starting from nothing could overrun the cap."""
        try:
            document = json.loads(self._file.read_bytes())
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise DeviceError(f"cannot read {self._file}: {error.strerror}") from None
        except (ValueError, RecursionError):
            document = None
        match document:
            case {"format": int(version)} if version > FORMAT:
                raise DeviceError(f"{self._file} is from a newer agent (format {version})")
            case {"format": 1, "bytes_by_month": dict(used)} if all(type(n) is int for n in used.values()):
                return used
        raise DeviceError(f"{self._file} is damaged; remove it to count this month's data from zero")

    def save(self, bytes_by_month: Mapping[str, int]) -> None:
        try:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            write_whole(self._file, json.dumps({"format": FORMAT, "bytes_by_month": dict(bytes_by_month)}))
        except OSError as error:
            raise DeviceError(f"cannot write {self._file}: {error.strerror}") from None
