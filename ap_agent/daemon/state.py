"""All that the running agent writes to flash: the owner's pause, and guests' bytes under a data cap."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from ap_agent.config.model import Router
from ap_agent.interfaces import DeviceError

FORMAT = 1


def remember_pause(router: Router, paused: bool) -> None:
    if paused:
        router.state_folder.mkdir(parents=True, exist_ok=True)
        router.pause_file.touch()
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
        draft = self._file.with_suffix(".new")
        try:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w") as file:
                json.dump({"format": FORMAT, "bytes_by_month": dict(bytes_by_month)}, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._file)
            folder = os.open(self._file.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            raise DeviceError(f"cannot write {self._file}: {error.strerror}") from None
