"""As much of the compose file and the manifests as can be checked with no engine or cluster."""

import re
import subprocess

import kubernetes_validate
import yaml

from controller.settings import load_settings
from tests.support.system import ROOT, program

DEPLOY = ROOT / "deploy"
MANIFESTS = [
    item for file in sorted(DEPLOY.glob("kubernetes/*.yaml")) for item in yaml.safe_load_all(file.read_text())
]


def settings_in_container(text, tmp_path, monkeypatch):
    monkeypatch.setenv("AIRLEASE_READ_TOKEN", "r" * 16)
    monkeypatch.setenv("AIRLEASE_WRITE_TOKEN", "w" * 16)
    (tmp_path / "controller.toml").write_text(text)
    return load_settings(tmp_path / "controller.toml")


def test_the_compose_file_is_valid_and_its_parts_fit(tmp_path, monkeypatch):
    command = [
        program("docker-compose", "docker-compose"),
        "--file",
        DEPLOY / "compose.yaml",
        "config",
        "--quiet",
    ]
    subprocess.run(command, check=True)
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    mounted = [volume.partition(":")[0] for service in services.values() for volume in service["volumes"]]
    assert [source for source in mounted if source.startswith(".") and not (DEPLOY / source).exists()] == []
    copied = re.findall(r"^COPY (.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    assert all((ROOT / source).exists() for source in " ".join(copied).split())

    settings = settings_in_container((DEPLOY / "compose/controller.toml").read_text(), tmp_path, monkeypatch)
    assert settings.broker.host in services
    assert f"listener {settings.broker.port}" in (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    assert f"controller:{settings.http.port}" in (DEPLOY / "prometheus/prometheus.yml").read_text()
    public = {
        port
        for service in services.values()
        for port in service["ports"]
        if not port.startswith("127.0.0.1:")
    }
    assert public == {f"{port}:{port}" for port in (settings.enrolment.port, settings.enrolment.broker_port)}


def test_the_manifests_match_kubernetes_schemas_and_each_other(tmp_path, monkeypatch):
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, "1.33", strict=True)
    pods = {
        m["metadata"]["name"]: m["spec"]["template"]["spec"] for m in MANIFESTS if m["kind"] == "Deployment"
    }
    served = {}
    for service in (m for m in MANIFESTS if m["kind"] == "Service"):
        [container], [port] = pods[service["spec"]["selector"]["app"]]["containers"], service["spec"]["ports"]
        assert {"name": port["targetPort"], "containerPort": port["port"]} in container["ports"]
        served[service["metadata"]["name"]] = port["port"]
    for pod in pods.values():
        assert {mount["name"] for mount in pod["containers"][0]["volumeMounts"]} == {
            v["name"] for v in pod["volumes"]
        }

    [broker] = pods["airlease-broker"]["containers"]
    acls = re.findall(r"^acl_file (.*)", (DEPLOY / "mosquitto/mosquitto.conf").read_text(), re.MULTILINE)
    assert set(acls) < {mount["mountPath"] for mount in broker["volumeMounts"] if "subPath" in mount}
    assert re.fullmatch(r"eclipse-mosquitto:\d+\.\d+\.\d+", broker["image"])
    assert f"image: {broker['image']}\n" in (DEPLOY / "compose.yaml").read_text()

    [config] = (m["data"]["controller.toml"] for m in MANIFESTS if m["kind"] == "ConfigMap")
    settings = settings_in_container(config, tmp_path, monkeypatch)
    assert served[settings.broker.host] == settings.broker.port
    assert {settings.http.port, settings.enrolment.port, settings.enrolment.broker_port} < set(
        served.values()
    )
