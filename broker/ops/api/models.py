"""The shapes that routes share: bodies, pages, dates, load curves and downloads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from math import isfinite
from typing import Annotated, Generic, TypeVar
from urllib.parse import quote

from fastapi import Depends, Query, Response
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, BeforeValidator, ConfigDict

from broker.files.printing.page import CONTENT_SECURITY_POLICY
from broker.policy.metering.event_load import Grid
from broker.policy.programs.dates import parse_date
from broker.policy.timeline import Window

T = TypeVar("T")

Day = Annotated[date, BeforeValidator(lambda written: parse_date(str(written)))]
Search = Annotated[str, Query(max_length=200, description="Words of a site's ID, name, venID or group.")]

_MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "json": "application/json",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "zip": "application/zip",
}


class ApiModel(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class RecordView(ApiModel):
    """Read from a stored record's attributes.

    `reason_text: LocalizedText = text_of("reason")` puts a `Text` beside its English.
    """

    model_config = ConfigDict(from_attributes=True)


class ResultPage(ApiModel, Generic[T]):
    # Each ResultPage[X] is a class without source, and pydantic's search for its docstrings slows every start.
    # A subclass that documents its fields turns this on again.
    model_config = ConfigDict(use_attribute_docstrings=False)

    items: Sequence[T]
    total: int
    offset: int
    limit: int


@dataclass(frozen=True, slots=True)
class Paging:
    offset: int
    limit: int

    def cut(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.offset : self.offset + self.limit]

    def page(self, shown: Sequence[T], total: int) -> ResultPage[T]:
        return ResultPage(items=shown, total=total, offset=self.offset, limit=self.limit)


async def _paging(
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0, limit: Annotated[int, Query(ge=1, le=1000)] = 50
) -> Paging:
    return Paging(offset, limit)


Paged = Annotated[Paging, Depends(_paging)]


class Load(ApiModel):
    """Mean kW in each step from `start`. Null is unknown, never zero."""

    start: datetime
    step_s: float
    measured_kw: Sequence[float | None]
    baseline_kw: Sequence[float | None] | None = None
    target_kw: Sequence[float | None] | None = None
    coverage: Sequence[float] | None = None
    """The part of the portfolio that each step's readings cover."""

    @classmethod
    def measured(cls, grid: Grid, values_kw: Iterable[float]) -> "Load":
        known = [round(value, 3) if isfinite(value) else None for value in values_kw]
        return cls(start=grid.start, step_s=grid.step.total_seconds(), measured_kw=known)


def grid_of(day: Window, step: timedelta) -> Grid:
    """The grid that covers a day. Its steps count from midnight UTC, on which a local day need not start."""
    start = day.start - timedelta(seconds=day.start.timestamp() % step.total_seconds())
    return Grid(start, step, -((start - day.end) // step))


def download(content: bytes, name: str, format: str) -> Response:
    disposition = f"attachment; filename*=UTF-8''{quote(name, safe='')}.{format}"
    return Response(content, media_type=_MEDIA_TYPES[format], headers={"Content-Disposition": disposition})


def printable(content: bytes, name: str, format: str) -> Response:
    """Returns a document: a page opens in the browser, and a workbook is saved."""
    if format == "html":
        return HTMLResponse(content, headers={"Content-Security-Policy": CONTENT_SECURITY_POLICY})
    return download(content, name, format)
