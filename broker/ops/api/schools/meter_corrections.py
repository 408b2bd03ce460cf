"""What the operator says about a school's meters, one correction at a time, so that each can be undone by itself.

Corrections change what a school is paid, so users confined to groups can see them but not make them.
"""

import hashlib
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import Field

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel
from broker.ops.problems import ApiError
from broker.policy.metering.meters import NO_OFFER, Measure, Meter
from broker.policy.metering.validation.corrections import NO_CORRECTIONS, Corrections, MeterCorrection, Ruling
from broker.policy.site import Site
from broker.policy.timeline import YEAR
from broker.services.metering.meter_corrections import set_corrections
from broker.store import Conflict
from broker.store.access.audit import AuditAction

router = APIRouter(tags=["meters"])

_MOST = 200
"""The most corrections for one school. Every one of its readings loads them."""
_ATTEMPTS = 5
_LEAST_FACTOR, _GREATEST_FACTOR = 1e-12, 1e12

CorrectionAction = Literal["void", "accept", "scale", "kind", "combine"]
MeterWeights = dict[str, float]
StoredCorrection = Ruling | MeterCorrection | MeterWeights

_REQUIRED: dict[CorrectionAction, tuple[str, ...]] = {
    "void": ("since", "until"),
    "accept": ("since", "until"),
    "scale": ("factor",),
    "kind": ("kind",),
    "combine": ("weights",),
}
_OPTIONAL: dict[CorrectionAction, tuple[str, ...]] = {"scale": ("point", "since", "until"), "kind": ("point",)}


class CorrectionFields(ApiModel):
    action: CorrectionAction
    """`void` and `accept` need `since` and `until`; `scale` needs `factor`; `kind`, `kind`; `combine`, `weights`."""
    since: datetime | None = None
    until: datetime | None = None
    """Its end. Without an offset, this and the start are in the programme's zone. A scale may leave either open."""
    point: str | None = None
    """The data point whose scale or kind is corrected. By default every point."""
    factor: float | None = None
    """Multiplies the readings: 0.001 for Wh that are sent as kWh, -1 for a reversed sensor."""
    kind: Literal["usage", "register"] | None = None
    """What the readings really are."""
    weights: Mapping[str, Literal[1, -1]] | None = None
    """By point, 1 to add it and -1 to subtract it. The others are left out."""


class NewCorrection(CorrectionFields):
    note: Annotated[str, Field(max_length=200)] = ""
    """Why the correction is made, for the audit trail."""


class CorrectionView(CorrectionFields):
    correction_id: str


@router.post("/sites/{site_id:path}/meter/corrections", status_code=201)
async def correct_meter(api: Api, site_id: str, body: NewCorrection) -> CorrectionView:
    """Judges the school's stored load again. Reports to the utility and settlements follow."""
    site = await api.site(site_id)
    meters = await _meters(api, site)
    item = _read(api, site, body, meters)

    def add(items: list[StoredCorrection]) -> list[StoredCorrection]:
        if item in items:
            raise ApiError(409, "action", Text("meter.already_corrected"))
        if isinstance(item, dict) and any(isinstance(each, dict) for each in items):
            raise ApiError(409, "weights", Text("meter.already_combined"))
        if len(items) >= _MOST:
            raise ApiError(409, "action", Text("meter.too_many", most=_MOST))
        return [*items, item]

    what = _describe(_view(item), meters, api.calendar_of(site.program).zone)
    detail = Text("input.clauses", clauses=[what, body.note.strip()]) if body.note.strip() else what
    await _change(api, site, "meter.correct", detail, add)
    return _view(item)


@router.delete("/sites/{site_id:path}/meter/corrections/{correction_id}", status_code=204)
async def undo_meter_correction(api: Api, site_id: str, correction_id: str) -> None:
    """Judges the school's stored load again without it."""
    site = await api.site(site_id)
    views = views_of(await api.store.readings.corrections.get(site.id) or NO_CORRECTIONS)
    if not (view := next((each for each in views if each.correction_id == correction_id), None)):
        raise ApiError(404, "correction_id", Text("meter.unknown_correction", correction=correction_id))
    detail = _describe(view, await _meters(api, site), api.calendar_of(site.program).zone)
    await _change(api, site, "meter.undo", detail, lambda items: [each for each in items if _view(each) != view])


def views_of(corrections: Corrections) -> list[CorrectionView]:
    return list(map(_view, _items(corrections)))


async def _change(
    api: ApiContext,
    site: Site,
    action: AuditAction,
    detail: Text,
    edit: Callable[[list[StoredCorrection]], list[StoredCorrection]],
) -> None:
    """Edits a school's corrections. Tries again if a reading or a colleague's correction came meanwhile."""
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            async with api.change(action, site.id, detail) as tx:
                items = edit(_items(await api.store.readings.corrections.get(site.id, tx) or NO_CORRECTIONS))
                corrections = Corrections(
                    weights=next((each for each in items if isinstance(each, dict)), {}),
                    meters=tuple(each for each in items if isinstance(each, MeterCorrection)),
                    rulings=tuple(each for each in items if isinstance(each, Ruling)),
                )
                await set_corrections(api.context, tx, site, corrections)
            return
        except Conflict:
            if attempt == _ATTEMPTS:
                raise


async def _meters(api: ApiContext, site: Site) -> dict[str, Meter]:
    offer = await api.store.reports.offers.get(site.id) or NO_OFFER
    return {meter.key: meter for meter in offer.meters}


def _items(corrections: Corrections) -> list[StoredCorrection]:
    return [*([corrections.weights] if corrections.weights else []), *corrections.meters, *corrections.rulings]


def _read(api: ApiContext, site: Site, body: NewCorrection, meters: Mapping[str, Meter]) -> StoredCorrection:
    action = body.action
    for name in ("since", "until", "point", "factor", "kind", "weights"):
        is_given = getattr(body, name) not in (None, {})
        if name in _REQUIRED[action] and not is_given:
            raise ApiError(422, name, Text("meter.field_needed", action=action))
        if is_given and name not in _REQUIRED[action] + _OPTIONAL.get(action, ()):
            raise ApiError(422, name, Text("meter.field_unused", action=action))
    for name, point in [("point", body.point), *(("weights", each) for each in body.weights or ())]:
        if point is not None and point not in meters:
            raise ApiError(422, name, Text("meter.unknown_point", point=point))
    since, until = _moment(api, site, "since", body.since), _moment(api, site, "until", body.until)
    if since is not None and until is not None and until <= since:
        raise ApiError(422, "until", Text("meter.ends_too_soon"))
    if action in ("void", "accept") and since is not None and until is not None:
        return Ruling("void" if action == "void" else "accept", since, until)
    if body.weights:
        return {point: float(weight) for point, weight in sorted(body.weights.items())}
    if body.factor is not None:
        if body.factor == 1 or not _LEAST_FACTOR <= abs(body.factor) <= _GREATEST_FACTOR:
            raise ApiError(422, "factor", Text("meter.bad_factor"))
        if until is not None and until < (api.now - api.settings.retention.corrections).timestamp():
            raise ApiError(422, "until", Text("meter.raw_readings_gone"))
        return MeterCorrection(body.point, body.factor, since=since, until=until)
    if {meter.measure for key, meter in meters.items() if body.point in (None, key)} == {Measure.POWER}:
        raise ApiError(422, "kind", Text("meter.power_has_no_kind"))
    return MeterCorrection(body.point, kind=body.kind)


def _moment(api: ApiContext, site: Site, name: str, written: datetime | None) -> float | None:
    if not written:
        return None
    moment = written if written.tzinfo else written.replace(tzinfo=api.calendar_of(site.program).zone)
    if not api.now - api.settings.retention.readings - YEAR < moment < api.now + YEAR:
        raise ApiError(422, name, Text("meter.too_far"))
    return moment.timestamp()


def _view(item: StoredCorrection) -> CorrectionView:
    def moment(at: float | None) -> datetime | None:
        return None if at is None else datetime.fromtimestamp(at, UTC)

    if isinstance(item, dict):
        view = CorrectionView.model_validate({"correction_id": "", "action": "combine", "weights": item})
    else:
        view = CorrectionView(correction_id="", action="scale", since=moment(item.since), until=moment(item.until))
        if isinstance(item, Ruling):
            view.action = item.action
        elif item.kind:
            view.action, view.point, view.kind = "kind", item.meter, item.kind
        else:
            view.point, view.factor = item.meter, item.factor
    # No two of a school's corrections are alike, so what one says can name it.
    view.correction_id = hashlib.sha256(view.model_dump_json().encode()).hexdigest()[:12]
    return view


def _describe(view: CorrectionView, meters: Mapping[str, Meter], zone: tzinfo) -> Text:
    def name_of(point: str) -> str:
        return meters[point].r_id if point in meters else point

    if view.weights:
        terms = [f"{'+' if sign > 0 else '-'} {name_of(key)}" for key, sign in view.weights.items()]
        return Text("meter.combined", terms=" ".join(terms))
    point = name_of(view.point) if view.point else Text("meter.every_point")
    if view.kind:
        return Text("meter.as_usage", point=point) if view.kind == "usage" else Text("meter.as_register", point=point)
    since, until = (f"{at.astimezone(zone):%Y-%m-%d %H:%M}" if at else "…" for at in (view.since, view.until))
    if view.factor:
        return Text("meter.scaled", point=point, factor=f"{view.factor:g}", since=since, until=until)
    if view.action == "void":
        return Text("meter.voided_between", since=since, until=until)
    return Text("meter.accepted_between", since=since, until=until)
