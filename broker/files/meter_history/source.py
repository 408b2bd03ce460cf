"""Opens a meter file of any container, within fixed limits, and streams its rows."""

import csv
import gzip
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import IO, Self, cast

from broker.files.meter_history.options import HistoryError
from broker.files.spreadsheets.sheet import DateCell, Sheet, SizeLimits
from broker.files.spreadsheets.workbook import read_sheets
from broker.files.text import decode_stream
from broker.i18n import Text

MAX_BYTES = 2 * 2**30
"""The most bytes in one file, packed or unpacked."""
MAX_ROWS = 60_000_000
MAX_WORKBOOK_BYTES = 64 * 2**20
WORKBOOK_LIMITS = SizeLimits(rows=1_100_000, columns=16_384, cells=4_400_000, sheets=4000, unpacked_bytes=256 * 2**20)
"""A workbook is read whole, so it must fit in memory."""

_MAX_PACKING = 200
"""Readings pack to a tenth or so. A file that packs far better is refused without waiting for it to pass MAX_BYTES."""
_PACKING_JUDGED_FROM_BYTES = 64 * 2**20
_GZIP = b"\x1f\x8b"
_MAX_LINE_LENGTH = 2**20
_BLOCK_ROWS = 100
_END = "\x00end"


@dataclass(frozen=True, slots=True)
class MeterFile:
    path: Path
    name: str
    """What messages call it."""


class Source:
    """An open file's unpacked bytes."""

    def __init__(self, file: MeterFile) -> None:
        self.name = file.name
        if not file.path.is_file():
            raise HistoryError(Text("history.not_a_file", file=file.name))
        self.size = file.path.stat().st_size
        self._refuse_over(MAX_BYTES, self.size)
        self._path = file.path

    def __enter__(self) -> Self:
        self._packed = self._path.open("rb")
        self._stream: IO[bytes] = self._packed
        try:
            if self._packed.read(2) == _GZIP:
                self._stream = cast(IO[bytes], gzip.GzipFile(fileobj=self._packed))
                self._check_packed()
        except BaseException:
            self._packed.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._packed.close()

    @property
    def bytes_read(self) -> int:
        """How much of the file has been read, in bytes as it is on disk."""
        return self._packed.tell()

    def from_start(self) -> IO[bytes]:
        self._stream.seek(0)
        return self._stream

    def sheets(self) -> list[Sheet]:
        data = self.from_start().read(MAX_WORKBOOK_BYTES + 1)
        self._refuse_over(MAX_WORKBOOK_BYTES, len(data))
        sheets = read_sheets(data, self.name, WORKBOOK_LIMITS)
        for _, row in chain.from_iterable(sheet.rows for sheet in sheets):
            row[:] = [_written_out(cell.value) if isinstance(cell, DateCell) else cell for cell in row]
        return sheets

    def lines(self, encoding: str | None) -> Iterator[str]:
        return chain.from_iterable(self._pieces(encoding))

    def rows(self, delimiter: str, encoding: str | None) -> Iterator[list[str]]:
        """Every row of a CSV file, blank ones too, so that they can be numbered."""
        return chain.from_iterable(self._blocks(delimiter, encoding))

    def _blocks(self, delimiter: str, encoding: str | None) -> Iterator[list[list[str]]]:
        # A quote that is never closed swallows the rest of the file, and so the end mark too.
        rows = csv.reader(chain(self.lines(encoding), [_END]), delimiter=delimiter, skipinitialspace=True)
        count, block = 0, list[list[str]]()
        try:
            block.extend(islice(rows, _BLOCK_ROWS))
            while len(block) > 1:
                yield block[:-1]
                count += len(block) - 1
                del block[:-1]
                block.extend(islice(rows, _BLOCK_ROWS))
            if block.pop() != [_END]:
                raise csv.Error
        except csv.Error:
            raise HistoryError(Text("history.open_quote", file=self.name, row=count + len(block) + 1)) from None

    def _pieces(self, encoding: str | None) -> Iterator[list[str]]:
        unfinished, count = "", 0
        for text in decode_stream(self.from_start(), self.name, encoding):
            *lines, unfinished = (unfinished + text).split("\n")
            count += len(lines)
            if len(unfinished) > _MAX_LINE_LENGTH:
                raise HistoryError(Text("history.long_line", file=self.name, row=count + 1))
            if count > MAX_ROWS:
                raise HistoryError(Text("history.too_many_rows", file=self.name, limit=MAX_ROWS))
            yield lines
        yield [unfinished]

    def _check_packed(self) -> None:
        """Unpacks it once and keeps nothing: gzip states a size only for its last member, and only up to 4 GB."""
        self._packed.seek(0)
        size = 0
        try:
            while piece := self._stream.read(2**22):
                size += len(piece)
                self._refuse_over(MAX_BYTES, size)
                if size > max(_MAX_PACKING * self._packed.tell(), _PACKING_JUDGED_FROM_BYTES):
                    raise HistoryError(Text("history.packed_too_well", file=self.name, limit=_MAX_PACKING))
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise HistoryError(Text("history.damaged_gzip", file=self.name)) from None

    def _refuse_over(self, limit: int, size: int) -> None:
        if size > limit:
            raise HistoryError(Text("history.too_large", file=self.name, limit=limit >> 20))


def _written_out(value: datetime) -> str:
    """A date cell as text. One of the spreadsheet's first days is a time of 24:00, which has rolled over."""
    value += timedelta(milliseconds=500)
    return f"{value.hour + 24}:{value:%M:%S}" if value.year < 1905 else f"{value:%Y-%m-%d %H:%M:%S}"
