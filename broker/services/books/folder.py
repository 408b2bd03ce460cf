"""Writes a closed period's papers: the payments, and for each group a folder that holds only its own schools."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import get_args

from broker.i18n import Language
from broker.policy.settlement.statement import SchoolStatement
from broker.policy.site import SiteId
from broker.services.books.documents import PrintFormat, write_payments, write_statement, write_summary
from broker.services.books.statements import common_language

_PAYMENTS = "payments.csv"
_LONGEST_NAME = 50
"""The most characters in a file's name. Each may take four of the 255 bytes that a name has."""


def write_folder(
    folder: Path,
    statements: Sequence[SchoolStatement],
    languages: Mapping[SiteId, Language],
    progress: Callable[[int, int], None],
) -> None:
    """The payments come last, so a folder that has them is complete. `progress` gets those written, and in all."""
    by_group: dict[str, list[SchoolStatement]] = defaultdict(list)
    for statement in statements:
        by_group[statement.group].append(statement)
    folder.mkdir(parents=True, exist_ok=True)
    folders: set[str] = set()
    done = 0
    for group, own in sorted(by_group.items()):
        (inner := folder / _unique_name(group or "no-group", folders)).mkdir()
        names = {"summary"}
        for statement in own:
            name = _unique_name(statement.reference, names)
            for format in get_args(PrintFormat):
                (inner / f"{name}.{format}").write_bytes(
                    write_statement(statement, languages[statement.site_id], format)
                )
            progress(done := done + 1, len(statements))
        for format in get_args(PrintFormat):
            summary = write_summary(group, own, common_language(own, languages), format)
            (inner / f"summary.{format}").write_bytes(summary)
    partial = folder / f"{_PAYMENTS}.part"
    partial.write_bytes(write_payments(statements, "csv"))
    partial.rename(folder / _PAYMENTS)


def _unique_name(wanted: str, taken: set[str]) -> str:
    """A name that is no path, and that differs from the others even where case does not count."""
    name = plain = re.sub(r"[^\w-]", "_", wanted)[:_LONGEST_NAME]
    copies = 1
    while name.casefold() in taken:
        name = f"{plain}-{(copies := copies + 1)}"
    taken.add(name.casefold())
    return name
