"""What a roster file holds that was not read, so that every way of importing it can say so."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from broker.files.text import quoted

_ROWS_NAMED = 20


@dataclass(frozen=True, slots=True)
class Ignored:
    columns: tuple[str, ...] = ()
    """By heading."""
    unnamed_columns: tuple[str, ...] = ()
    """By letter: those with values but no heading."""
    sheets: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()
    """Titles, comments and totals."""

    def notes(self) -> list[str]:
        """One sentence for each kind of thing that was ignored."""
        lists = {
            "the columns": _listed(map(quoted, self.columns)),
            "the columns with no heading:": _listed(self.unnamed_columns),
            "the sheets": _listed(map(quoted, self.sheets)),
            "the rows that list no school:": _first_of(self.rows),
        }
        return [f"ignored {kind} {listed}" for kind, listed in lists.items() if listed]

    def warnings(self, file_name: str) -> list[str]:
        return [f"{file_name}: {note}" for note in self.notes()]


def column_letter(index: int) -> str:
    """The letter that a spreadsheet shows above a column, counted from 0."""
    higher, last = divmod(index, 26)
    return (column_letter(higher - 1) if higher else "") + chr(ord("A") + last)


def _listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def _first_of(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
    return _listed(rows[:_ROWS_NAMED]) + more
