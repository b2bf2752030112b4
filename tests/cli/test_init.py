"""`airlease init`, and `airlease run` with the real Mosquitto that it starts."""

import re
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from ap_agent import enrolment, protocol
from controller.broker import process
from controller.settings import load_settings
from tests.support.ports import free_port
from tests.support.processes import airlease
from tests.support.system import BIN, program, wait_for


def init(folder, *options):
    ports = [free_port() for _ in range(4)]
    return airlease("init", folder, "--host", "127.0.0.1", "--ports", *ports, *options)


def is_admitted(identity):
    """Whether the broker accepts an MQTT connection under this certificate."""
    context = ssl.create_default_context(cafile=identity.ca_file)
    context.load_cert_chain(identity.certificate_file, identity.key_file)
    with (
        suppress(OSError),
        socket.create_connection((identity.broker_host, identity.broker_port), 10) as plain,
        context.wrap_socket(plain, server_hostname=identity.broker_host) as tls,
    ):
        tls.sendall(b"\x10\x0d\0\4MQTT\4\2\0\x3c\0\1x")
        return tls.recv(4) == b"\x20\2\0\0"
    return False


def test_a_moved_folder_runs_its_own_broker_which_is_watched_reloaded_and_never_left_behind(tmp_path):
    program("mosquitto", "mosquitto")
    printed = init(tmp_path / "first", "--aps", 2, "--admit-all").stdout
    folder, log = (tmp_path / "first").rename(tmp_path / "my testbed"), tmp_path / "log"
    with log.open("w") as file:
        controller = subprocess.Popen([BIN / "airlease", "run", folder], stderr=file)

    def broker():
        return psutil.Process(int(re.findall(r"mosquitto_started +pid=(\d+)", log.read_text())[-1]))

    try:
        wait_for(lambda: "broker_connected" in log.read_text() or controller.poll(), "the controller")
        tokens = re.findall(rf"(ap\d): ({protocol.TOKEN_PREFIX}\S+)", printed)
        first, second = (enrolment.enrol(token, tmp_path / ap) for ap, token in tokens)
        assert (first.ap, second.ap) == ("ap1", "ap2") and is_admitted(first)
        verdict = airlease("status", "--config", folder).stdout
        assert "Verdict" in verdict and "demand feed" not in verdict

        with pytest.raises(process.InputError, match=r"did not start.*already in use"):
            process.own_mosquitto(folder / "mosquitto/mosquitto.conf", log).__enter__()

        assert airlease("revoke", "ap1", "--config", folder).exit_code == 0
        wait_for(lambda: not is_admitted(first), "the revoked AP to be refused")
        assert is_admitted(second)

        broker().kill()
        wait_for(lambda: log.read_text().count("broker_connected") == 2, "a new broker")
        assert "mosquitto_ended" in log.read_text() and is_admitted(second)
    finally:
        controller.send_signal(signal.SIGKILL)
        controller.wait()
    wait_for(lambda: not is_admitted(second), "the broker to end with its controller")


def test_any_ssid_and_passphrase_reach_the_settings_and_the_agent_runs(tmp_path):
    ssid, passphrase = 'Café "{host}" \\ 📶', 'a "b" \\ {c} # = 1,000'
    assert init(tmp_path, "--ssid", ssid, "--passphrase", passphrase, "--admit-all").exit_code == 0
    settings = load_settings(tmp_path / "controller.toml")
    assert (settings.ssid.name, settings.ssid.passphrase.get_secret_value()) == (ssid, passphrase)
    assert settings.presence.passphrase and settings.cells is None
    assert airlease("check-config", "-c", tmp_path).stderr == ""
    assert (tmp_path / "controller.toml").stat().st_mode & 0o077 == 0
    agent = [sys.executable, "-I", tmp_path / "airlease-agent.pyz", "join", "--help"]
    assert "--price" in subprocess.run(agent, capture_output=True, text=True).stdout

    before = (tmp_path / "controller.toml").read_bytes()
    assert "exists already" in init(tmp_path).stderr
    assert (tmp_path / "controller.toml").read_bytes() == before


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (("--host", "https://a.example.net"), "--host: must be a host name"),
        (("--host", "0.0.0.0"), "--host: no AP can connect"),
        (("--passphrase", "short"), "--passphrase: must be 8 to 63"),
        (("--passphrase", "pässphrase"), "--passphrase: must be at most"),
        (("--ssid", "a" * 33), "--ssid: must be one line"),
        (("--ports", 1, 2, 3, 3), "four different"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(options, error, tmp_path):
    assert error in init(tmp_path / "new", *options).stderr
    assert not any(tmp_path.iterdir())


def test_a_missing_mosquitto_is_named_by_its_package(tmp_path, monkeypatch):
    monkeypatch.setattr(process.shutil, "which", lambda *_, **__: None)
    assert "apt install mosquitto" in init(tmp_path).stderr
    result = airlease("run", tmp_path)
    assert result.exit_code == 1 and "apt install mosquitto" in result.stderr
