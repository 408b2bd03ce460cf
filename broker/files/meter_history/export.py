"""Writes stored readings as CSV that an import reads back unchanged."""

import csv
import io
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from broker.files.spreadsheets.table import guarded

HEADER = ("site_id", "start", "kwh", "quality")
HEADER_LINE = (",".join(HEADER) + "\n").encode()


def export_rows(site_id: str, starts: Sequence[str], kwh: NDArray[np.float64], estimated: NDArray[np.bool_]) -> bytes:
    """One school's rows. An interval whose energy is NaN has none."""
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([guarded(site_id)])
    school = cell.getvalue()
    # Nine places drop the noise of adding floats, and nothing that a meter can measure.
    values, doubts = kwh.round(9).tolist(), estimated.tolist()
    rows = (
        f"{school},{starts[at]},{values[at]!r},{'estimated' if doubts[at] else 'measured'}\n"
        for at in np.flatnonzero(~np.isnan(kwh)).tolist()
    )
    return "".join(rows).encode()
