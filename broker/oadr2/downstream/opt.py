"""EiOpt, as the VTN."""

from dataclasses import fields

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import event
from broker.oadr2.downstream.handler import SiteHandler
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.events.full_event import TargetKind, names_of
from broker.policy.timeline import OPEN_END, ZERO, Window
from broker.services import dispatches, opts
from broker.store.records.sites import SiteSnapshot

_MOST_RESOURCES = 1000


async def create_opt(context: Context, snapshot: SiteSnapshot, message: wire.CreateOpt) -> wire.Message:
    if set(message.target.ven_ids) - {snapshot.site.ven_id}:
        raise OadrError(wire.Code.NOT_AUTHORIZED, "eiTarget names another VEN")
    if message.event:
        await _answer_event(context, snapshot, message, message.event)
    else:
        await _replace_schedule(context, snapshot, message)
    return wire.CreatedOpt(wire.ok(message.request_id), message.opt_id)


async def cancel_opt(context: Context, snapshot: SiteSnapshot, message: wire.CancelOpt) -> wire.Message:
    site = snapshot.site
    async with context.store.transaction() as tx:
        cancelled = await opts.cancel(context, tx, opts.OptScope.own(context.store, site), message.opt_id)
        # Rule 211: cancelling a schedule that has been superseded is no error.
        if not cancelled and not await opts.was_used(context, site, message.opt_id):
            raise OadrError(wire.Code.INVALID_ID, f"optID {message.opt_id} is not one of this VEN's schedules")
    return wire.CanceledOpt(wire.ok(message.request_id), message.opt_id)


async def _replace_schedule(context: Context, snapshot: SiteSnapshot, message: wire.CreateOpt) -> None:
    if not message.windows:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "an opt needs either a vavailability or a qualifiedEventID")
    schedule = OptSchedule(
        message.opt_id,
        message.opt_type is wire.OptType.OPT_IN,
        tuple(map(_window, message.windows)),
        context.clock.now(),
        message.market_context or "",
        _resources(message),
    )
    try:
        async with context.store.transaction() as tx:
            await opts.replace_schedule(context, tx, snapshot.site, schedule)  # Rule 203.
    except opts.OptLimitReached as error:
        raise OadrError(wire.Code.DEPLOYMENT_ERROR, str(error)) from None


async def _answer_event(
    context: Context, snapshot: SiteSnapshot, message: wire.CreateOpt, named: wire.QualifiedEventId
) -> None:
    """Records an opt for one event, which outranks what the school says in oadrCreatedEvent (rule 206)."""
    if message.windows:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "an opt has a vavailability or a qualifiedEventID, not both")
    listing = await dispatches.list_dispatches(context, snapshot)
    current = event.find(listing, named.event_id, named.modification_number)
    assets = names_of(current.template.targets, TargetKind.DEVICE) if current in listing.listed else ()
    if set(_named_in(message.target)) - {f"end_device_assets {asset}" for asset in assets}:
        raise OadrError(wire.Code.TARGET_MISMATCH, f"eiTarget names more than {named.event_id} does; name only the VEN")
    await dispatches.pin_answer(context, dispatches.SiteAnswer(current, message.opt_type is wire.OptType.OPT_IN))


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


HANDLERS: dict[type, SiteHandler] = {wire.CreateOpt: create_opt, wire.CancelOpt: cancel_opt}
