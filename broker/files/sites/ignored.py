"""What a roster file holds that was not read, so that every way of importing it can say so."""

from collections.abc import Sequence
from dataclasses import dataclass

from broker.i18n import Text

_ROWS_NAMED = 20


@dataclass(frozen=True, slots=True)
class Ignored:
    columns: tuple[str, ...] = ()
    """The headings of the columns that were not read."""
    unnamed_columns: tuple[str, ...] = ()
    """The letters of the columns that have values but no heading."""
    sheets: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()
    """The numbers of the rows with titles, comments and totals."""

    def notes(self) -> list[Text]:
        """One sentence for each kind of thing that was ignored."""
        notes = []
        if self.columns:
            notes.append(Text("file.ignored_columns", headings=self.columns))
        if self.unnamed_columns:
            notes.append(Text("file.ignored_unnamed_columns", letters=self.unnamed_columns))
        if self.sheets:
            notes.append(Text("file.ignored_sheets", titles=self.sheets))
        if self.rows:
            notes.append(Text("roster.ignored_rows", rows=_first_of(self.rows)))
        return notes

    def warnings(self, file_name: str) -> list[str]:
        return [Text("input.at", place=file_name, problem=note) for note in self.notes()]


def column_letter(index: int) -> str:
    """The letter that a spreadsheet shows above a column, counted from 0."""
    higher, last = divmod(index, 26)
    return (column_letter(higher - 1) if higher else "") + chr(ord("A") + last)


def _first_of(rows: Sequence[int]) -> Text | Sequence[int]:
    if len(rows) <= _ROWS_NAMED:
        return rows
    return Text("input.and_more", items=rows[:_ROWS_NAMED], more=len(rows) - _ROWS_NAMED)
