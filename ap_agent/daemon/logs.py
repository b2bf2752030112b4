"""Log lines, at the priority that the system's log should give them. It adds the time itself."""

import logging
import os

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


class _Syslog(logging.Handler):
    """procd files all of standard error under daemon.err. logging.handlers would import pickle."""

    def __init__(self) -> None:
        import syslog

        super().__init__()
        syslog.openlog("airlease-agent", syslog.LOG_PID, syslog.LOG_DAEMON)
        self._send = syslog.syslog

    def emit(self, record: logging.LogRecord) -> None:
        for line in self.format(record).replace("\0", "").splitlines():
            self._send(_PRIORITIES[record.levelno], line)


class _Journal(logging.StreamHandler):  # type: ignore[type-arg]
    """systemd reads a priority from the start of each line."""

    def format(self, record: logging.LogRecord) -> str:
        lines = super().format(record).splitlines()
        return "\n".join(f"<{_PRIORITIES[record.levelno]}>{line}" for line in lines)


def configure(to_syslog: bool) -> None:
    handler = _Syslog() if to_syslog else _Journal() if _is_journal(2) else logging.StreamHandler()
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s", handlers=[handler])


def _is_journal(descriptor: int) -> bool:
    if named := os.environ.get("JOURNAL_STREAM"):
        stream = os.fstat(descriptor)
        return named == f"{stream.st_dev}:{stream.st_ino}"
    return False
