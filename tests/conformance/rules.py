"""Reads the table of conformance rules."""

from dataclasses import dataclass
from pathlib import Path

_FACES = {"VTN": ("downstream",), "VEN": ("upstream",), "both": ("downstream", "upstream")}


@dataclass(frozen=True)
class Rule:
    number: int
    section: str
    summary: str
    faces: tuple[str, ...]
    reasons: dict[str, str]
    """Why it cannot apply, by face."""


def read_rules():
    rules, section = [], ""
    for line in Path(__file__).with_name("rules.txt").read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            section = line.strip("[]")
        elif line and not line.startswith("#"):
            number, binds, summary, *reasons = line.split(" | ")
            by_face = dict(reason.split(": ", 1) for reason in reasons)
            rules.append(Rule(int(number), section, summary, _FACES[binds], by_face))
    return rules
