"""Keeps a file's readings on disk, grouped by meter, so that memory does not grow with the file."""

import os
import tempfile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.policy.metering.event_load import Ints

RECORD = np.dtype([("row", "<u4"), ("stamp", "<i8"), ("value", "<f8"), ("estimated", "?")])
Records = NDArray[Any]
"""An array of RECORD. A value is in the file's unit, and NaN if it is blank."""

_RUN_RECORDS = 1_000_000


class _Run(NamedTuple):
    """Records that were written together, sorted by series."""

    series: Ints
    edges: Ints
    """Where in the file each series' records begin, and where the last ones end."""


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="oadr-broker-history-")  # noqa: SIM115
        self._runs: list[_Run] = []
        self._series: list[Ints] = []
        self._records: list[Records] = []
        self._waiting = 0

    def close(self) -> None:
        self._file.close()

    def add(self, series: Ints, records: Records) -> None:
        """Adds records. `series` numbers the series that each record belongs to."""
        self._series.append(series)
        self._records.append(records)
        self._waiting += len(records)
        if self._waiting >= _RUN_RECORDS:
            self._flush()

    def count(self, series: int) -> int:
        return sum(size for _, size in self._places(series)) // RECORD.itemsize

    def read(self, series: int) -> Records:
        """Its records, in the order in which they were added."""
        parts = [os.pread(self._file.fileno(), size, start) for start, size in self._places(series)]
        return np.frombuffer(b"".join(parts), RECORD)

    def _places(self, series: int) -> list[tuple[int, int]]:
        self._flush()
        places = []
        for run in self._runs:
            at = run.series.searchsorted(series)
            if at < len(run.series) and run.series[at] == series:
                places.append((int(run.edges[at]), int(run.edges[at + 1] - run.edges[at])))
        return places

    def _flush(self) -> None:
        if not self._waiting:
            return
        series = np.concatenate(self._series)
        order = series.argsort(kind="stable")
        numbers, firsts = np.unique(series[order], return_index=True)
        self._runs.append(_Run(numbers, self._file.tell() + np.append(firsts, len(series)) * RECORD.itemsize))
        self._file.write(np.concatenate(self._records).take(order).tobytes())
        self._file.flush()
        self._series, self._records, self._waiting = [], [], 0
