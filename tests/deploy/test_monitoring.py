"""The alerts and the dashboard, against a real Prometheus that scrapes the demo."""

import json
import math
import re
import subprocess

import httpx
import pytest
import yaml
from prometheus_client import generate_latest

from controller.gateway.metrics import GatewayMetrics
from tests.support.ports import free_port
from tests.support.system import BIN, ROOT, listening, program, wait_for

RULES = ROOT / "deploy/prometheus/alerts.yml"
ALERTS = [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
PANELS = json.loads((ROOT / "deploy/grafana/airlease.json").read_text())["panels"]


def promtool(*arguments, **options):
    done = subprocess.run(
        [program("promtool", "prometheus"), *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_has_a_remedy_and_passes_its_test():
    tests = RULES.with_name("alerts.test.yml")
    promtool("test", "rules", tests)
    promtool("check", "config", "--syntax-only", RULES.with_name("prometheus.yml"))
    assert [alert["alert"] for alert in ALERTS] == [
        test["name"] for test in yaml.safe_load(tests.read_text())["tests"]
    ]
    assert all(alert["annotations"]["remedy"] for alert in ALERTS)


@pytest.fixture
def scraped_demo(tmp_path):
    prometheus, demo_port, port = program("prometheus", "prometheus"), free_port(), free_port()
    job = {"job_name": "airlease", "static_configs": [{"targets": [f"127.0.0.1:{demo_port}"]}]}
    config = {"global": {"scrape_interval": "1s"}, "rule_files": [str(RULES)], "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    (tmp_path / "loads.csv").write_text("time,sector,load\n2025-03-04 20:00,busy,0.95\n")
    commands = [
        [
            BIN / "airlease",
            "demo",
            "--aps=30",
            "--loads=loads.csv",
            "--epochs=200",
            "--epoch-seconds=1",
            f"--http-port={demo_port}",
        ],
        [
            prometheus,
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address=127.0.0.1:{port}",
        ],
    ]
    processes = [subprocess.Popen(command, cwd=tmp_path) for command in commands]
    try:
        wait_for(lambda: listening(port) and listening(demo_port), "Prometheus and the demo")
        with httpx.Client(trust_env=False, timeout=30) as client:
            yield client, f"http://127.0.0.1:{port}", f"http://127.0.0.1:{demo_port}"
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def test_every_dashboard_query_returns_data(scraped_demo):
    client, prometheus, demo = scraped_demo

    def answers(query):
        reply = client.get(f"{prometheus}/api/v1/query", params={"query": query})
        assert reply.status_code in (200, 503), reply.text
        series = reply.json()["data"]["result"] if reply.is_success else []
        return series and all(math.isfinite(float(one["value"][1])) for one in series)

    for query in (target["expr"] for panel in PANELS for target in panel["targets"]):
        filled = re.sub(r"\$__\w+", "1m", query.replace("$zone", "demo"))
        wait_for(lambda filled=filled: answers(filled), filled)
    gateways = generate_latest(GatewayMetrics().registry).decode()
    gateways = "".join(
        line for line in gateways.splitlines(True) if "airlease_" in line and "_created" not in line
    )
    for name in set(re.findall(r"airlease_\w+", " ".join(alert["expr"] for alert in ALERTS))):
        # The demo has no certificate.
        assert f"# TYPE {name} " in gateways or answers(name) or name.startswith("airlease_certificate"), name
    metrics = client.get(f"{demo}/metrics").text + gateways
    promtool("check", "metrics", input=metrics)
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [name for name in re.findall(r"# TYPE airlease_(\w+)", metrics) if f"`{name}`" not in manual] == []
