"""Short ways to say things to the broker's VTN face, and to see what came of them."""

from dataclasses import replace
from datetime import timedelta
from functools import partial

import pytest

from broker.oadr2 import wire
from broker.oadr2.downstream.vtn import Vtn
from broker.store import Store
from broker.store.records import roster
from tests.support.rig import MORNING, eventually, site, values_of

rule = partial(pytest.mark.rule, face="downstream")

ALONE = {"upstream": None}
"""Settings for a test that needs no utility."""
HOUR, MINUTE = timedelta(hours=1), timedelta(minutes=1)
IN, OUT = wire.OptType.OPT_IN, wire.OptType.OPT_OUT


def relayed(count, **columns):
    """A roster of schools that are each sent every temperature event."""
    return [site(number, program="temperature", **columns) for number in range(1, count + 1)]


def answer(school, event, opt=IN, **fields):
    response = wire.EventResponse(event.event_id, event.modification_number, opt, request_id="asked")
    return wire.CreatedEvent(wire.ok(), school.ven_id, (replace(response, **fields),))


def opt(school, *windows, **fields):
    """An opt-out, from pairs of start and duration."""
    defaults = {"request_id": "asked", "opt_id": "opt", "opt_type": OUT, "opt_reason": "notParticipating"}
    windows = tuple(wire.TimeSpan(*window) for window in windows)
    return wire.CreateOpt(ven_id=school.ven_id, created_at=MORNING, windows=windows, **defaults | fields)


def event_opt(school, event, opt_type=OUT, **fields):
    named = wire.QualifiedEventId(event.event_id, event.modification_number)
    return opt(school, event=named, opt_type=opt_type, **fields)


async def code(school, message, service=None):
    """The code that the message is answered with. An error must give its cause."""
    response = (await school.send(message, service)).response
    assert response.ok or response.description
    return response.code


async def listed(school, count):
    """Waits until the school has so many events, and returns them unanswered."""

    async def enough():
        events = await school.request_events()
        return events if len(events) == count else None

    return await eventually(enough)


async def modified(rig, school, number):
    return await rig.dispatch(school, lambda event: event.modification_number == number)


async def asked_for(rig, school, kw):
    """Waits until the school's event ends on that share."""
    return await rig.dispatch(school, lambda event: values_of(event)[-1] == kw and event.status != "cancelled")


async def cancelled(rig, school):
    return await rig.dispatch(school, lambda event: event.status == "cancelled")


async def is_idle(school):
    reply = await school.poll()
    return isinstance(reply, wire.Response) and reply.response.ok


async def link_of(rig, site_id="S001"):
    """Whether the site is online, offline or unregistered."""
    row, offline_after = await rig.store.sites.table.get(site_id), rig.context.settings.downstream.offline_after
    return (await rig.store.registrations.presence([row], rig.clock.now(), offline_after))[0].connectivity


async def becomes(rig, link, site_id="S001"):
    async def reached():
        return await link_of(rig, site_id) == link

    await eventually(reached)


async def operate(rig, action, site_id="S001"):
    headers = {"Authorization": f"Bearer {rig.settings['ops']['token']}"}
    async with rig.http.post(f"http://{rig.ops_address}/api/v1/sites/{site_id}/{action}", headers=headers) as response:
        assert response.ok, await response.text()


async def save_sites(rig, *sites):
    changes = await roster.preview(rig.store, rig.context.programs, sites, rig.clock.now())
    async with rig.store.transaction() as tx:
        await roster.apply(rig.store, tx, changes, rig.clock.now())


def replica(rig):
    """A downstream face that has kept nothing."""
    return Vtn(replace(rig.context, store=Store(rig.store.db)))
