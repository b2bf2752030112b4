import pytest
import structlog
from hypothesis import settings

pytest_plugins = [
    "tests.support.browser",
    "tests.support.servers",
    "tests.support.processes",
    "tests.support.release",
]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_log_level():
    """A command that runs in this process sets it, and would silence a later test's log."""
    before = structlog.get_config()
    yield
    structlog.configure(**before)
