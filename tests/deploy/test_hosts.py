"""The Dockerfile, the Compose file and the systemd unit, as far as they can be checked without running them."""

import re
import subprocess
import sys
import tomllib

import yaml

from broker import __version__
from broker.cli.commands.init import write_starter
from broker.files.settings import load_settings
from tests.support.deployment import DEPLOY, ROOT, program


def test_the_image_is_given_all_that_the_wheel_is_built_from():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"pyproject.toml", project["project"]["readme"], *wheel["packages"], *wheel["force-include"]}
    copied = re.findall(r"^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    assert set(" ".join(copied).split()) == needed
    assert set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)) == needed


def test_the_chart_and_the_image_have_the_packages_version():
    chart = yaml.safe_load((ROOT / "helm/oadr-broker/Chart.yaml").read_text())
    files = (DEPLOY / "Dockerfile").read_text() + (DEPLOY / "compose.yaml").read_text()
    assert {chart["version"], chart["appVersion"], *re.findall(r"oadr-broker:(\d\S*)", files)} == {__version__}


def test_compose_mounts_files_that_exist_and_scrapes_where_the_broker_listens(tmp_path, monkeypatch):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    sources = [volume.partition(":")[0] for service in services.values() for volume in service["volumes"]]
    assert {(DEPLOY / source).exists() for source in sources if source.startswith("./")} == {True}
    for name, value in services["broker"]["environment"].items():
        monkeypatch.setenv(name, value or "")
    listen = load_settings(write_starter(tmp_path, key_type="ecc")).ops.listen
    (job,) = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yaml").read_text())["scrape_configs"]
    assert (listen.host, job["static_configs"]) == ("0.0.0.0", [{"targets": [f"broker:{listen.port}"]}])


def test_compose_publishes_the_port_for_openadr_3_schools(tmp_path, monkeypatch):
    service = yaml.safe_load((DEPLOY / "compose.openadr3.yaml").read_text())["services"]["broker"]
    for name, value in service["environment"].items():
        monkeypatch.setenv(name, value)
    listen = load_settings(write_starter(tmp_path, key_type="ecc")).downstream.openadr3.listen
    assert (listen.host, service["ports"]) == ("0.0.0.0", [f"{listen.port}:{listen.port}"])


def test_systemd_has_no_remark_on_the_unit(tmp_path):
    unit = tmp_path / "oadr-broker.service"
    unit.write_text(
        (DEPLOY / "systemd" / unit.name).read_text().replace("/opt/oadr-broker/bin/oadr-broker", sys.executable)
    )
    verified = subprocess.run([program("systemd-analyze", "systemd"), "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, [line for line in verified.stderr.splitlines() if unit.name in line]) == (0, [])
