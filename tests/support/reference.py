"""The folder of official schemas and other implementers' messages, which is no part of the project."""

import os
from pathlib import Path

import pytest


def find_reference_dir():
    folder = os.environ.get("OADR_REFERENCE_DIR")
    return Path(folder) if folder and Path(folder).is_dir() else None


def reference_dir():
    """The folder, or a skip of the calling test."""
    return find_reference_dir() or pytest.skip("set OADR_REFERENCE_DIR to the folder with payloads/, taipower/, xsd/")
