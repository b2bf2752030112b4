"""The shipped settings and access rules, for a broker in the folder `mosquitto` beside `pki`."""

import re
from importlib.resources import files


def mosquitto_files(ap_address: str, ap_port: int, service_port: int, as_root: bool) -> dict[str, str]:
    """By name. Paths are taken from that folder, so the whole can be moved. No address means every one."""
    shipped = files("controller.broker")
    settings = shipped.joinpath("mosquitto.conf").read_text()
    settings = settings.replace("/etc/airlease/pki/", "../pki/").replace("/etc/airlease/mosquitto/", "")
    listeners = {"8883": f"{ap_port} {ap_address}".rstrip(), "8884": f"{service_port} 127.0.0.1"}
    settings = re.sub(r"(?m)(?<=^listener )\d+", lambda port: listeners[port[0]], settings)
    settings += "\nlog_timestamp false\n"
    if as_root:
        settings += (
            "# Otherwise it would become the user mosquitto, who cannot read root's keys.\nuser root\n"
        )
    rules = {name: shipped.joinpath(name).read_text() for name in ("aps.acl", "services.acl")}
    return {"mosquitto.conf": settings, **rules}
