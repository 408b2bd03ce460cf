"""Runs one version of the package, the release or the present code, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.support.deployment import ROOT

COMMIT = "49fe1fef73cd83187294184ccc6a23d48caa13e3"


class Installed(NamedTuple):
    source: Path
    packages: Path

    @property
    def process_options(self):
        return {"cwd": self.packages, "env": os.environ | {"PYTHONPATH": str(self.packages)}}

    def python(self, *arguments):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, encoding="utf-8", **self.process_options)

    def oadr_broker(self, *arguments):
        return self.python("-m", "broker", *arguments)


PRESENT = Installed(source=ROOT, packages=ROOT)
