"""deploy/mosquitto as it ships, moved to loopback ports and a test's folder."""

import ssl

from ap_agent import enrolment
from tests.support.ports import free_port
from tests.support.servers import Mosquitto
from tests.support.system import ROOT


class SecureMarket:
    def __init__(self, folder, make_controller, **sections):
        self.folder, self.pki = folder, folder / "pki"
        self.ap_port, self.service_port = free_port(), free_port()
        files = {"ca_file": "service-ca.pem", "certificate_file": "certificate.pem", "key_file": "key.pem"}
        self.controller = make_controller(
            self.service_port,
            broker={name: f"pki/controller/{file}" for name, file in files.items()},
            enrolment={
                "required": True,
                "public_host": "127.0.0.1",
                "port": free_port(),
                "broker_port": self.ap_port,
            },
            **sections,
        )
        assert self.controller.cli("certify").exit_code == 0
        config = (ROOT / "deploy/mosquitto/mosquitto.conf").read_text()
        for old, new in {
            "/etc/airlease/pki": self.pki,
            "/etc/airlease/mosquitto": ROOT / "deploy/mosquitto",
            "listener 8883": f"listener {self.ap_port} 127.0.0.1",
            "listener 8884": f"listener {self.service_port} 127.0.0.1",
        }.items():
            config = config.replace(old, str(new))
        self.broker = Mosquitto(folder, config, self.service_port)
        self.controller.start()

    def token(self, ap, *options):
        result = self.controller.cli("enrol", ap, *options)
        assert result.exit_code == 0, result.output
        return result.stdout.strip()

    def enrol(self, ap, *options):
        return enrolment.enrol(self.token(ap, *options), self.folder / ap)

    def tls(self, folder=None):
        """A client's context, with the key and certificate in `folder`."""
        context = ssl.create_default_context(cafile=self.pki / "broker/service-ca.pem")
        if folder:
            context.load_cert_chain(
                self.folder / folder / "certificate.pem", self.folder / folder / "key.pem"
            )
        return context
