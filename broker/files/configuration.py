"""Loads everything that broker.yaml names: the settings, the policies and the roster."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from broker.files.policies import PolicyFiles, idle_keys
from broker.files.settings import ignored_variables, load_settings
from broker.files.sites.roster import read_roster_file
from broker.files.text import read_file
from broker.i18n import Text
from broker.policy.programs.policy import Programs
from broker.policy.site import Site, SiteId
from broker.settings import Settings


@dataclass(frozen=True, slots=True)
class Configuration:
    settings: Settings
    programs: Programs
    sites: tuple[Site, ...] | None
    """The roster file's schools; None if the settings name no roster."""
    roster_digest: str | None
    """The SHA-256 of the roster file, which tells whether it has changed since it was last imported."""
    warnings: tuple[str, ...] = ()
    """What the files and the environment hold that has no effect."""
    policy_files: PolicyFiles | None = None
    """Where `programs` came from, to be watched for changes."""
    unread: Mapping[SiteId, frozenset[str]] = field(default_factory=dict)
    """The attributes of `sites` that are blank because their cells are bad. Each has its warning."""


def load_configuration(path: Path, *, roster: bool = True) -> Configuration:
    settings = load_settings(path)
    policy_files = PolicyFiles(settings.policies, path.absolute().parent)
    programs = policy_files.load()
    warnings = (*ignored_variables(), *idle_keys(programs))
    if settings.sites is None or not roster:
        return Configuration(settings, programs, None, None, warnings, policy_files)
    data = read_file(settings.sites)
    name = str(settings.sites)
    file = read_roster_file(data, name, programs=programs, tolerant=True)
    warnings += tuple(file.ignored.warnings(name))
    warnings += tuple(Text("roster.left_unread", problem=each.located_in(name)) for each in file.tolerated)
    return Configuration(settings, programs, file.sites, digest_of(data), warnings, policy_files, file.unread)


def digest_of(roster: bytes) -> str:
    return hashlib.sha256(roster).hexdigest()
