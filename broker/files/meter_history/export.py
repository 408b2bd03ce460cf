"""Writes stored readings as CSV that an import reads back unchanged."""

import csv
import io
from collections.abc import Sequence

from broker.files.spreadsheets.table import guarded

HEADER = ("site_id", "start", "kwh", "quality")
HEADER_LINE = (",".join(HEADER) + "\n").encode()


def export_rows(site_id: str, starts: Sequence[str], kwh: Sequence[float], estimated: Sequence[bool]) -> bytes:
    """One school's rows."""
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([guarded(site_id)])
    school = cell.getvalue()
    # Nine places drop the noise of adding floats, and nothing that a meter can measure.
    rows = (
        f"{school},{start},{round(value, 9)},{'estimated' if is_estimate else 'measured'}\n"
        for start, value, is_estimate in zip(starts, kwh, estimated, strict=True)
    )
    return "".join(rows).encode()
