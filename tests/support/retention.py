"""The store's table of what it keeps, as patterns of keys."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

_TABLE = Path(__file__).parents[2] / "broker" / "store" / "README.md"


def documented():
    """The first column's patterns, each with the text that says how long it is kept."""
    section = _TABLE.read_text(encoding="utf-8").partition("\n## What is kept")[2].partition("\n## ")[0]
    rows = [line.split("|") for line in section.splitlines() if line.startswith("| `")]
    return {
        name if name.startswith("rq:") else f"oadr:{name}": row[3].strip()
        for row in rows
        for name in re.findall(r"`(.+?)`", row[1])
    }


def undocumented(keys):
    patterns = [pattern for pattern, kept in documented().items() if kept]
    return sorted(name for name in keys if not any(fnmatchcase(name, pattern) for pattern in patterns))
