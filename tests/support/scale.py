"""Runs the scale benchmark as a user does."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest


def tiny_run(measure):
    """The lines of its figures, once every reply was right and no file or process is left."""
    if sys.platform != "linux":
        pytest.skip("it reads Linux's CPU clocks")
    size = "--schools=10", "--days=14", "--rounds=1", "--poll-every=2"
    # Every process of the run inherits the folder. pytest's own is too long a path for Redis's socket.
    with tempfile.TemporaryDirectory() as scratch:
        run = subprocess.run(
            [sys.executable, "-m", "benchmarks.scale", measure, *size],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"TMPDIR": scratch},
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stderr
        assert not list(Path(scratch).glob("oadr-scale-*"))
    environments = (process.info["environ"] or {} for process in psutil.process_iter(["environ"]))
    assert not [each for each in environments if each.get("TMPDIR") == scratch]
    _, section, verdict = run.stdout.split("\n\n")
    assert verdict.startswith("Every reply was right")
    _title, *figures, _held_back = section.splitlines()
    return figures
