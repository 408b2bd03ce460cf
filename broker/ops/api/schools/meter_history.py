"""Meter history as a file: its preview, its import and the export."""

import asyncio
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse
from pydantic import Field

from broker.files.meter_history.options import HistoryError, ReadOptions, parse_timezone, parse_unit
from broker.files.meter_history.source import MeterFile
from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Day
from broker.ops.import_process import import_apart
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.services.meter_history.exporting import export_history
from broker.services.meter_history.importing import ImportRequest
from broker.services.meter_history.report import (
    ImportCounts,
    ImportReport,
    ImportStage,
    SchoolImport,
    StageProgress,
    understood,
)

router = APIRouter(tags=["readings"])

_FILE: dict[str, Any] = {
    "requestBody": {
        "description": "CSV, a workbook or Green Button XML, or gzip of one; at most limits.meter_upload_bytes.",
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}


class ImportQuery(ApiModel):
    """The options of `readings import`."""

    name: str = Field("upload", min_length=1, max_length=200)
    """What messages and the audit trail call the file."""
    site: str | None = None
    unit: str | None = None
    stamps: Literal["start", "end"] | None = None
    timezone: str | None = None
    dates: Literal["dmy", "mdy"] | None = None
    step: int | None = Field(None, ge=1, le=60)
    decimal: Literal["point", "comma"] | None = None
    column: str | None = None
    encoding: str | None = None
    skip_bad_rows: bool = False
    skip_unknown: bool = False
    authoritative: bool = False


class ImportedFile(ApiModel):
    name: str
    layout: Literal["reading_rows", "day_rows", "school_columns", "green_button"]
    units: Sequence[str]
    steps_s: Sequence[int]
    stamps: Literal["start", "end"]
    zones: Sequence[str]
    """The time zones in which times without an offset were taken."""
    dates: Literal["dmy", "mdy"] | None
    readings: int
    bad_rows: int
    understood: LocalizedText


class ReadingsImport(ApiModel):
    dry_run: bool
    step_s: int
    counts: ImportCounts
    extent: LocalizedText
    warnings: Sequence[LocalizedText]
    files: Sequence[ImportedFile]
    schools: Sequence[SchoolImport]

    @classmethod
    def of(cls, report: ImportReport, dry_run: bool) -> "ReadingsImport":
        files = [
            ImportedFile(
                name=file.name,
                layout=file.layout,
                units=sorted(file.units),
                steps_s=sorted(file.steps_s),
                stamps=file.stamps,
                zones=sorted(file.zones),
                dates=file.dates,
                readings=file.readings,
                bad_rows=file.bad_rows,
                understood=LocalizedText.of(understood(file)),
            )
            for file in report.files
        ]
        return cls(
            dry_run=dry_run,
            step_s=report.step_s,
            counts=report.counts,
            extent=LocalizedText.of(report.extent),
            warnings=[LocalizedText.of(warning) for warning in report.warnings],
            files=files,
            schools=report.schools,
        )


class ImportProgress(ApiModel):
    stage: ImportStage | None
    """Null unless this replica is running an import or a preview."""
    done: int = 0
    total: int = 0


@router.post("/readings/preview", openapi_extra=_FILE)
async def preview_readings(api: Api, request: Request, query: Annotated[ImportQuery, Query()]) -> ReadingsImport:
    """What is understood of the file, and what importing it would change. Nothing is saved."""
    return await _import(api, request, query, dry_run=True)


@router.post("/readings", openapi_extra=_FILE)
async def import_readings(api: Api, request: Request, query: Annotated[ImportQuery, Query()]) -> ReadingsImport:
    """Imports meter history, and answers when it is stored. A repeat changes nothing."""
    return await _import(api, request, query, dry_run=False)


@router.get("/readings/progress")
async def get_import_progress(request: Request) -> ImportProgress:
    progress: StageProgress | None = getattr(request.app.state, "import_progress", None)
    return ImportProgress(**progress._asdict()) if progress else ImportProgress(stage=None)


@router.get("/readings", response_class=StreamingResponse)
@allow(confined=True)
async def export_readings(
    api: Api,
    first: Annotated[Day, Query(alias="from")],
    last: Annotated[Day, Query(alias="to", description="Included.")],
    site: str | None = None,
) -> StreamingResponse:
    """The stored readings, as CSV that reads back unchanged."""
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''readings-{first}-{last}.csv"}
    pieces = await export_history(api.context, first, last, site, (await api.directory.sites()).values())
    return StreamingResponse(pieces, media_type="text/csv; charset=utf-8", headers=headers)


async def _import(api: ApiContext, request: Request, query: ImportQuery, dry_run: bool) -> ReadingsImport:
    """Runs an import or a preview, one at a time, which bounds the memory and the disk that they take."""
    state = request.app.state
    if getattr(state, "import_progress", None):
        raise ApiError(409, None, Text("import.busy"))
    state.import_progress = StageProgress("reading", 0, 1)
    try:
        options = _options(query)
        with tempfile.NamedTemporaryFile(prefix="oadr-broker-upload-") as upload:
            async for piece in request.stream():
                await asyncio.to_thread(upload.write, piece)
            upload.flush()
            files = [MeterFile(Path(upload.name), query.name)]
            job = ImportRequest(files, options, api.entry("readings.import"), dry_run, query.authoritative)
            report = await import_apart(api.context, job, lambda step: setattr(state, "import_progress", step))
    except HistoryError as error:
        raise ApiError(422, error.option, *error.causes) from None
    finally:
        state.import_progress = None
    return ReadingsImport.of(report, dry_run)


def _options(query: ImportQuery) -> ReadOptions:
    return ReadOptions(
        **query.model_dump(exclude={"name", "authoritative", "unit", "timezone"}),
        unit=parse_unit(query.unit) if query.unit else None,
        timezone=parse_timezone(query.timezone) if query.timezone else None,
    )
