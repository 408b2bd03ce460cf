"""EiOpt, as the VTN."""

from dataclasses import fields

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import event
from broker.oadr2.downstream.handler import Handler
from broker.oadr2.mapping.dispatch import event_id_of
from broker.policy.dispatching import opts
from broker.policy.timeline import OPEN_END, ZERO, Window
from broker.store.records.sites import SiteSnapshot

_MOST_RESOURCES = 1000
_MOST_CHARACTERS = 100_000


async def create_opt(context: Context, snapshot: SiteSnapshot, message: wire.CreateOpt) -> wire.Message:
    if set(message.target.ven_ids) - {snapshot.site.ven_id}:
        raise OadrError(wire.Code.NOT_AUTHORIZED, "eiTarget names another VEN")
    if message.event:
        await _answer_event(context, snapshot, message, message.event)
    else:
        await _replace_schedule(context, snapshot, message)
    return wire.CreatedOpt(wire.ok(message.request_id), message.opt_id)


async def cancel_opt(context: Context, snapshot: SiteSnapshot, message: wire.CancelOpt) -> wire.Message:
    store, now = context.store, context.clock.now()
    async with store.transaction() as tx:
        before = await store.opts.of_sites.get(snapshot.site.id, tx) or ()
        known = await store.opts.ids.get(snapshot.site.id) or ()
        # Rule 211: cancelling a schedule that has been superseded is no error.
        if (after := opts.cancel(before, message.opt_id, now)) is not None:
            store.opts.of_sites.put(tx, snapshot.site.id, after)
            store.opts.changed(tx, snapshot.site.program, now)
        elif message.opt_id not in known:
            raise OadrError(wire.Code.INVALID_ID, f"optID {message.opt_id} is not one of this VEN's schedules")
    return wire.CanceledOpt(wire.ok(message.request_id), message.opt_id)


async def _replace_schedule(context: Context, snapshot: SiteSnapshot, message: wire.CreateOpt) -> None:
    store, limits, now = context.store, context.settings.limits, context.clock.now()
    if not message.windows:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "an opt needs either a vavailability or a qualifiedEventID")
    schedule = opts.OptSchedule(
        message.opt_id,
        message.opt_type is wire.OptType.OPT_IN,
        tuple(map(_window, message.windows)),
        now,
        message.market_context or "",
        _resources(message),
    )
    async with store.transaction() as tx:
        after = opts.replace(await store.opts.of_sites.get(snapshot.site.id, tx) or (), schedule)
        in_force = [each for each in after if not each.lapsed]
        if len({(each.opt_id, each.resources, each.market_context) for each in in_force}) > limits.opt_schedules:
            raise OadrError(wire.Code.DEPLOYMENT_ERROR, f"a VEN may have {limits.opt_schedules} opt schedules")
        if sum(len(each.windows) for each in in_force) > limits.opt_windows:
            raise OadrError(wire.Code.DEPLOYMENT_ERROR, f"a VEN's opt schedules may have {limits.opt_windows} windows")
        if sum(len(name) for each in in_force for name in (each.market_context, *each.resources)) > _MOST_CHARACTERS:
            reason = f"the targets and market contexts of a VEN's opt schedules may have {_MOST_CHARACTERS} characters"
            raise OadrError(wire.Code.DEPLOYMENT_ERROR, reason)
        known = [opt_id for opt_id in await store.opts.ids.get(snapshot.site.id) or () if opt_id != message.opt_id]
        store.opts.ids.put(tx, snapshot.site.id, (*known, message.opt_id)[-limits.opt_schedules :])
        store.opts.of_sites.put(tx, snapshot.site.id, after)
        store.opts.changed(tx, snapshot.site.program, now)


async def _answer_event(
    context: Context, snapshot: SiteSnapshot, message: wire.CreateOpt, named: wire.QualifiedEventId
) -> None:
    """Rule 206."""
    if message.windows:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "an opt has a vavailability or a qualifiedEventID, not both")
    listing = await event.list_events(context, snapshot)
    held = {event_id_of(each.event_key, each.dispatch): each for each in listing.held}
    current = event.find(held, named.event_id, named.modification_number)
    assets = {
        asset for each in listing.events if each.event_id == named.event_id for asset in each.target.end_device_assets
    }
    if set(_named_in(message.target)) - {f"end_device_assets {asset}" for asset in assets}:
        raise OadrError(wire.Code.TARGET_MISMATCH, f"eiTarget names more than {named.event_id} does; name only the VEN")
    async with context.store.transaction() as tx:
        event.record_answer(context, tx, current, message.opt_type is wire.OptType.OPT_IN, pin=True)


def _window(window: wire.TimeSpan) -> Window:
    if window.duration < ZERO or not 1970 <= window.start.year < OPEN_END.year:
        raise OadrError(wire.Code.INVALID_DATA, f"the window at {window.start:%F %T} has no place in time")
    return Window.lasting(window.start, min(window.duration, OPEN_END - window.start))


def _resources(message: wire.CreateOpt) -> tuple[str, ...]:
    """Rules 202 and 209: each target that is named, narrowed to each device class that is."""
    targets = _named_in(message.target)
    classes = _named_in(message.device_class) if message.device_class else []
    if max(len(targets), 1) * max(len(classes), 1) > _MOST_RESOURCES:
        reason = f"an opt may name {_MOST_RESOURCES} targets, counting each once for each device class"
        raise OadrError(wire.Code.DEPLOYMENT_ERROR, reason)
    return tuple([f"{target}, {kind}" for target in targets for kind in classes] or targets or classes)


def _named_in(target: wire.Target) -> list[str]:
    kinds = (field.name for field in fields(target) if field.name != "ven_ids")
    return [f"{kind} {name}" for kind in kinds for name in getattr(target, kind)]


HANDLERS: dict[type, Handler] = {wire.CreateOpt: create_opt, wire.CancelOpt: cancel_opt}
