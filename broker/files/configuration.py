"""Loads everything that broker.yaml names: the settings, the policies and the roster."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from broker.files.policies import load_policies
from broker.files.roster import read_roster
from broker.files.settings import load_settings
from broker.files.text import read_file
from broker.policy.program import Programs
from broker.policy.site import Site
from broker.settings import Settings


@dataclass(frozen=True, slots=True)
class Configuration:
    settings: Settings
    programs: Programs
    sites: tuple[Site, ...] | None
    """None if the settings name no roster."""
    roster_digest: str | None
    """The SHA-256 of the roster file, which tells whether it has changed since it was last imported."""


def load_configuration(path: Path, *, roster: bool = True) -> Configuration:
    settings = load_settings(path)
    programs = load_policies(settings.policies, path.absolute().parent)
    if settings.sites is None or not roster:
        return Configuration(settings, programs, None, None)
    data = read_file(settings.sites)
    sites = read_roster(data, str(settings.sites), programs=programs.ids)
    return Configuration(settings, programs, sites, hashlib.sha256(data).hexdigest())
