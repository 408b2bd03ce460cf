"""Writes the usual reply to a poll, one event with one signal, from a mould that an event's schools share."""

import random
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from broker.oadr2 import wire
from broker.oadr2.codec.mould import Mould
from broker.oadr2.mapping.dispatch import school_event, turning_points
from broker.oadr2.mapping.event import kw_per_unit
from broker.oadr2.mapping.replies import new_id
from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.programs.program import Program
from broker.policy.site import Site, SiteId
from broker.policy.timeline import OPEN_END, Step

_MOST_KEPT = 256


class Listed(NamedTuple):
    """One of a school's dispatches, with all else that its event is written from."""

    template: wire.EiEvent
    program: Program
    event_key: str
    dispatch: Dispatch

    def event(self, site: Site, profile: str, now: datetime) -> wire.EiEvent:
        return school_event(self.template, self.program, site, self.event_key, self.dispatch, profile, now)


@dataclass(frozen=True, slots=True)
class _Kept:
    template: wire.EiEvent
    since: datetime
    until: datetime
    mould: Mould | None
    """None for the first school: one whose dispatch is like no other's would pay for a mould and gain nothing."""


_kept: dict[tuple[object, ...], _Kept] = {}


def poll_reply(request_id: str, vtn_id: wire.VtnId, listed: Listed, site: Site, now: datetime) -> bytes | None:
    """In 2.0b, byte for byte what the plain way writes. None if only that can."""
    template, each = listed.template, listed.dispatch
    times = each.start, each.issued_at, each.changed_at, *[step.duration for step in each.steps]
    key = vtn_id, listed.event_key, each.serial, each.modification, each.reason, each.cancelled, *times
    kept = _kept.get(key)
    if not kept or kept.template is not template or not kept.since <= now < kept.until:
        # Otherwise the school's values are scaled or shared before they are written.
        if len(template.signals) != 1 or template.baseline or kw_per_unit(template.signals[0]) != 1:
            return None
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        later = (moment for moment in turning_points(each, template.ramp_up, every_step=True) if moment > now)
        _kept[key] = _Kept(template, now, min(later, default=OPEN_END), None)
        return None
    if not (mould := kept.mould):
        mould = _mould(vtn_id, listed, now)
        _kept[key] = _Kept(template, kept.since, kept.until, mould)
    return mould.filled([request_id, each.site_id, site.ven_id, *[step.value for step in each.steps]])


def _mould(vtn_id: wire.VtnId, listed: Listed, now: datetime) -> Mould:
    """Made of what the key holds and of blanks alone, so that nothing of one school can reach another."""
    each, (request_id, site_id, ven_id) = listed.dispatch, (new_id("blank") for _ in range(3))
    steps = tuple(Step(step.duration, float(random.randrange(10**14, 10**15))) for step in each.steps)
    times = each.start, steps, each.issued_at, each.changed_at
    dispatch = Dispatch(SiteId(site_id), each.serial, each.modification, 0, *times, each.reason, each.cancelled)
    site = Site(dispatch.site_id, "", ven_id, listed.program.id, 0)
    event = Listed(listed.template, listed.program, listed.event_key, dispatch).event(site, "2.0b", now)
    message = wire.DistributeEvent(wire.RequestId(request_id), vtn_id, (event,), wire.ok())
    return Mould(message, [request_id, site_id, ven_id, *(step.value for step in steps)])
