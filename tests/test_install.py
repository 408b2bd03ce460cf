"""The package as a user gets it: built, and run away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parent.parent


def test_the_wheel_carries_all_that_the_commands_need(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        packed = set(archive.namelist())
    sources = (path for path in (ROOT / "broker").rglob("*") if path.is_file() and path.suffix != ".pyc")
    assert {path.relative_to(ROOT).as_posix() for path in sources} <= packed
    shipped = (path for folder in ("policies", "schemas") for path in (ROOT / folder).rglob("*") if path.is_file())
    assert {f"broker/_shipped/{path.relative_to(ROOT).as_posix()}" for path in shipped} <= packed

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    reads_a_message = (
        "from broker import shipped; from broker.oadr2 import wire;"
        "wire.decode(wire.encode(wire.Poll('V'))); print(shipped.SCHEMAS)"
    )
    assert run("-c", reads_a_message).startswith(str(tmp_path))
    run("-m", "broker", "init", "trial")
    assert "is valid" in run("-m", "broker", "check", "--config", "trial/broker.yaml")


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in (ROOT / "README.md").read_text().splitlines() if ".venv/bin/pytest" in line)
    assert command in (ROOT / ".ci/run").read_text().splitlines()
