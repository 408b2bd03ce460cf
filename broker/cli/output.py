"""Writes a command's output. What is worded for people is in the language of the locale; JSON and CSV are not."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from unicodedata import east_asian_width

from broker.errors import BrokerError
from broker.i18n import Language, Text, negotiate


def locale_language() -> Language:
    """The language that the environment asks for, in POSIX's order."""
    return negotiate(next(filter(None, map(os.environ.get, ("LC_ALL", "LC_MESSAGES", "LANG"))), ""))


def worded(text: str) -> str:
    """The text in the language of the locale, if it is a `Text`."""
    return Text.of(text).render(locale_language())


def say(result: str) -> None:
    """Prints a line of the command's result."""
    print(worded(result), flush=True)


def note(remark: str) -> None:
    """Prints what is not the result, on standard error."""
    print(worded(remark), file=sys.stderr)


def table_row(cells: Iterable[str], widths: Iterable[int], gap: str = " ") -> str:
    """One line of a table, of which each cell is aligned right in its width, or left if that is negative."""
    return gap.join(map(_padded, cells, widths)).rstrip()


def warn(warning: str) -> None:
    """Prints a warning. Its prefix is the same in every language, for scripts that look for it."""
    print(f"warning: {worded(warning)}", file=sys.stderr)


def check_output(file: Path | None, *suffixes: str) -> None:
    """Checks that a file can be written. Call it before the work, so that none is wasted."""
    if file is None:
        return
    if suffixes and file.suffix.lower() not in suffixes:
        raise BrokerError(Text("command.wrong_suffix", file=str(file), suffixes=suffixes))
    if file.is_dir() or not file.parent.is_dir():
        raise BrokerError(Text("command.no_folder", file=str(file)))


def write_output(file: Path | None, data: bytes) -> None:
    """Writes to the file, or without one to standard output."""
    if file:
        file.write_bytes(data)
    else:
        sys.stdout.buffer.write(data)


def _padded(text: str, width: int) -> str:
    """A Chinese character takes two columns of a terminal."""
    words = worded(text)
    space = " " * (abs(width) - sum(2 if east_asian_width(each) in "WF" else 1 for each in words))
    return words + space if width < 0 else space + words
