from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import structlog
from cryptography.hazmat.primitives.serialization import Encoding
from structlog.testing import capture_logs

from controller.enrolment.authority import Authority
from tests.gateway.rig import certify
from tests.support.system import program


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    program("freeradius", "freeradius")
    folder = tmp_path_factory.mktemp("pki") / 'it\'s a "${folder}" %{here} \\n'
    folder.mkdir()
    authority = Authority.create("authority", datetime.now(UTC))
    (folder / "ca.pem").write_bytes(authority.certificate.public_bytes(Encoding.PEM))
    certificate, key = certify(folder, authority, "gateway")
    return SimpleNamespace(
        folder=folder, authority=authority, ca=folder / "ca.pem", certificate=certificate, key=key
    )


@pytest.fixture
def logs():
    configured = structlog.get_config()
    structlog.reset_defaults()  # A command that another test ran may have left warnings filtered out.
    with capture_logs() as entries:
        yield entries
    structlog.configure(**configured)
