"""Loads policy files, one's own and shipped ones, as one set of programmes."""

import asyncio
import hashlib
import os.path
from collections.abc import Iterable, Sequence
from pathlib import Path

from broker.errors import BrokerError
from broker.files.document import read_document
from broker.files.settings import resolve
from broker.files.text import half_width, read_file, suggestion
from broker.files.validation import validate
from broker.i18n import Text
from broker.policy.programs.policy import Policy, Programs
from broker.policy.programs.program import Program
from broker.shipped import POLICIES

_ONLY_FOR_A_SPLIT = ("value_means", "answer_within", "make_up_within", "deadband", "on_shortfall")


class PolicyFiles:
    """The policy files that the settings name, and how they stand to the policy in force."""

    def __init__(self, entries: Sequence[str], base_dir: Path) -> None:
        self._entries = entries
        self._base_dir = base_dir
        self.digest_in_force = self.digest()
        self.refusal: Text | None = None
        """Why the files as they now stand are not in force."""
        self.reading = asyncio.Lock()

    def digest(self) -> str:
        """A hash of the files as they now stand. One that cannot be read counts as its error."""
        digest = hashlib.sha256()
        for entry in self._entries:
            try:
                digest.update(read_file(_find(entry, self._base_dir)))
            except BrokerError as error:
                digest.update(str(error).encode(errors="replace"))
        return digest.hexdigest()[:12]

    def load(self) -> Programs:
        return load_policies(self._entries, self._base_dir)


def load_policies(entries: Sequence[str], base_dir: Path) -> Programs:
    """Loads policies. Each entry is a file, relative to `base_dir`, or else the name of a shipped policy."""
    programs: list[Program] = []
    for entry in entries:
        document = read_document(_find(entry, base_dir))
        for index, program in enumerate(validate(Policy, document).programs):
            programs.append(_as_on_the_roster(program))
            try:
                Programs(programs)
            except ValueError as error:
                raise BrokerError(
                    Text("input.at", place=document.origin(("programs", index)), problem=Text.of(error))
                ) from None
    return Programs(programs)


def idle_keys(programs: Iterable[Program]) -> list[str]:
    """A warning for each key that a programme sets, but its strategy does not use."""
    return [
        Text("settings.idle_key", program=program.id, key=key)
        for program in programs
        for key in _ONLY_FOR_A_SPLIT
        if program.strategy != "split" and key in program.model_fields_set
    ]


def _as_on_the_roster(program: Program) -> Program:
    """The programme with its ID and groups in ASCII, as the roster reads full-width names."""
    caps_kw = {half_width(group): cap_kw for group, cap_kw in program.group_caps_kw.items()}
    return program.model_copy(update={"id": half_width(program.id), "group_caps_kw": caps_kw})


def _find(entry: str, base_dir: Path) -> Path:
    path = resolve(entry, base_dir)
    if os.path.isfile(path) or "." in entry or "/" in entry:  # noqa: PTH113 - Path.is_file raises for an overlong name
        return path
    shipped = {policy.stem: policy for policy in POLICIES.glob("*.yaml")}
    if entry not in shipped:
        raise BrokerError(
            Text("settings.unknown_policy", entry=entry, folder=str(base_dir), hint=suggestion(entry, shipped))
        )
    return shipped[entry]
