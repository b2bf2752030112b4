"""One structured line for each event, on standard error."""

import logging
import sys
from contextlib import suppress

import structlog

from controller.settings.model import LogSettings


class _StandardError:
    """A full disk under the log must not take the controller down with it."""

    def msg(self, line: str) -> None:
        with suppress(OSError):
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = exception = msg


def configure_logs(settings: LogSettings) -> None:
    # Plain tracebacks: the decorated kind prints local variables, and so secrets.
    console = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer() if settings.format == "json" else console,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping()[settings.level.upper()]
        ),
        logger_factory=lambda *_: _StandardError(),
    )
