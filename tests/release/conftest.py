"""The first release, built from this repository's history and installed beside the present code."""

import io
import subprocess
import tarfile
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.release.installed import COMMIT, Installed
from tests.support.deployment import ROOT, missing


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    installed = Installed(source=folder / "source", packages=folder / "packages")
    try:
        archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        missing(f"the release {COMMIT[:7]} is not in this checkout's history (git fetch --unshallow)")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(installed.source, filter="data")
    (wheel,) = WheelBuilder(str(installed.source)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as files:
        files.extractall(installed.packages)
    assert installed.python("-c", "import broker; print(broker.__file__)").startswith(str(installed.packages))
    return installed
