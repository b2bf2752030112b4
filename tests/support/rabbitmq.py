"""deploy/rabbitmq as it ships, moved to loopback ports and a test's folder. No system service takes part."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

from tests.support.ports import free_port
from tests.support.system import ROOT, program, wait_for

DEPLOY = ROOT / "deploy/rabbitmq"
PASSWORD = "for-the-test"
# Erlang's schedulers would otherwise spin while idle.
_ERLANG = "+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false"


class Cluster:
    def __init__(self, folder, pki, aps):
        self._folder, self._pki, self._aps = folder, pki, aps
        self._server = program("rabbitmq-server", "rabbitmq-server", "/usr/lib/rabbitmq/bin")
        self.ports, self._epmd_port, self._processes = [free_port(), free_port()], free_port(), []

    def __enter__(self):
        try:
            epmd = [
                program("epmd", "rabbitmq-server"),
                "-address",
                "127.0.0.1",
                "-port",
                str(self._epmd_port),
            ]
            self._processes.append(subprocess.Popen(epmd, start_new_session=True))
            for node in range(2):
                self._start(node)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in self._processes:
            _kill(process)

    def kill(self, node):
        _kill(self._processes[1 + node])

    def _definitions(self):
        found = json.loads(subprocess.check_output([sys.executable, DEPLOY / "definitions.py", *self._aps]))
        services = [rule["user"] for rule in found["permissions"] if "@" in rule["user"]]
        found["users"] += [{"name": name, "password": PASSWORD, "tags": ""} for name in services]
        return json.dumps(found)

    def _start(self, node):
        (home := self._folder / f"rabbit{node}").mkdir()
        config = (DEPLOY / "rabbitmq.conf").read_text()
        for old, new in {
            "/etc/airlease/pki": self._pki,
            "= 8883": f"= 127.0.0.1:{self.ports[node]}",
            "rabbit@broker1": "rabbit0@localhost",
            "rabbit@broker2": "rabbit1@localhost",
        }.items():
            config = config.replace(old, str(new))
        config += "cluster_formation.discovery_retry_limit = 1\n"  # The first has nobody to wait for.
        if node == 0:
            (home / "definitions.json").write_text(self._definitions())
            config += f"load_definitions = {home}/definitions.json\n"
        (home / "rabbitmq.conf").write_text(config)
        (home / ".erlang.cookie").write_text(f"airlease{self._epmd_port}")
        (home / ".erlang.cookie").chmod(0o400)
        settings = {
            "NODENAME": f"rabbit{node}@localhost",
            "DIST_PORT": free_port(),
            "CONF_ENV_FILE": home / "none",
            "ADVANCED_CONFIG_FILE": home / "none.config",
            "CONFIG_FILE": home / "rabbitmq.conf",
            "ENABLED_PLUGINS_FILE": DEPLOY / "enabled_plugins",
            "MNESIA_BASE": home,
            "LOG_BASE": home,
            "LOGS": "-",
            "SERVER_ADDITIONAL_ERL_ARGS": f"{_ERLANG} -kernel inet_dist_use_interface {{127,0,0,1}}",
        }
        environment = {f"RABBITMQ_{name}": str(value) for name, value in settings.items()}
        environment |= {"HOME": str(home), "PATH": os.environ["PATH"], "LANG": "C.UTF-8"}
        environment |= {"ERL_EPMD_PORT": str(self._epmd_port), "ERL_EPMD_ADDRESS": "127.0.0.1"}
        with (log := home / "output").open("w") as file:
            process = subprocess.Popen(
                [self._server], env=environment, cwd=home, stdout=file, stderr=file, start_new_session=True
            )
        self._processes.append(process)
        wait_for(
            lambda: process.poll() is not None or b"Server startup complete" in log.read_bytes(),
            "RabbitMQ",
            240,
        )
        assert process.poll() is None, log.read_text()[-3000:]
        assert node == 0 or b"rabbit on node rabbit0@localhost up" in log.read_bytes(), "it formed no cluster"


def _kill(process):
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
