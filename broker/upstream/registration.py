"""EiRegisterParty, as the VEN."""

import contextlib
import logging
from dataclasses import replace

from broker import wire
from broker.context import Context
from broker.errors import Rejection
from broker.settings import Upstream
from broker.store.utility import Registration
from broker.translate.replies import new_request_id
from broker.upstream import report
from broker.upstream.intake import cancel_all_but
from broker.upstream.line import Declined, Handler, Line, Session, UtilityError

log = logging.getLogger(__name__)


async def in_force(context: Context, config: Upstream) -> Registration | None:
    """The registration, unless there is something for `establish` to do."""
    held = await context.store.utility.registration()
    settled = held and not held.renew and held.utility == _terms(config) and not await context.store.utility.left_at()
    return held if settled else None


async def establish(context: Context, config: Upstream, line: Line) -> bool:
    """Registers, re-registers or leaves, as the stored state says. Returns False once the broker has left."""
    held = await context.store.utility.registration()
    if await context.store.utility.left_at():
        await _leave(context, line, held)
        return False
    if held and held.utility.splitlines()[0] != _terms(config).splitlines()[0]:
        await erase(context)
        held = None
    await _register(context, config, line, held)
    return True


async def _leave(context: Context, line: Line, held: Registration | None) -> None:
    """No cancellation could reach the broker after this, so the schools are released from the utility's events."""
    records = await context.store.events.open()
    if any(record.source == "utility" and record.is_live(context.clock.now()) for record in records):
        async with context.store.transaction() as tx:
            await cancel_all_but(context, tx, ())
            context.store.utility.owed.drop(tx)
    if held:
        with contextlib.suppress(Declined):
            await line.ask(wire.CancelPartyRegistration(new_request_id(), held.id, held.ven_id))
        await erase(context)
        log.info("left the utility")


async def erase(context: Context) -> None:
    """Rule 407. Events stay until the utility's next distribution says what became of them."""
    async with context.store.transaction() as tx:
        context.store.utility.erase(tx)
        context.store.opts.told.drop(tx)
        report.forget(context, tx)


async def request_reregistration(session: Session, message: wire.RequestReregistration) -> wire.Message:
    store = session.context.store
    async with store.transaction() as tx:
        if held := await store.utility.registration(tx):
            store.utility.save(tx, replace(held, renew=True))
    return wire.Response(wire.ok(), session.ven_id)


async def cancel_party_registration(session: Session, message: wire.CancelPartyRegistration) -> wire.Message:
    if message.registration_id != session.registration.id:
        reason = f"registrationID is {message.registration_id}, but this VEN's is {session.registration.id}"
        raise Rejection(wire.Code.INVALID_ID, reason)
    log.warning("the utility cancelled the registration")
    await erase(session.context)
    return wire.CanceledPartyRegistration(wire.ok(message.request_id), message.registration_id, session.ven_id)


async def _register(context: Context, config: Upstream, line: Line, held: Registration | None) -> None:
    if not held:
        try:
            await line.ask(wire.QueryRegistration(new_request_id()))
        except UtilityError as error:  # The query is a courtesy that not every VTN serves.
            if error.retry_after_s:
                raise
    request = _request(config, held)
    try:
        answer = await line.ask(request)
        registration = _granted(config, request, answer.message if answer else None)
    except Declined:
        if held:
            await erase(context)  # The utility no longer knows this registration: the next try is a new one.
        raise
    async with context.store.transaction() as tx:
        context.store.utility.save(tx, registration)
    log.info("registered", extra={"ven_id": registration.ven_id, "vtn_id": registration.vtn_id})


def _request(config: Upstream, held: Registration | None) -> wire.CreatePartyRegistration:
    request = wire.CreatePartyRegistration(
        new_request_id(),
        registration_id=held.id if held else None,
        ven_id=held.ven_id if held else wire.VenId(config.ven_id) if config.ven_id else None,
        xml_signature=config.signatures.sign is not None,
        ven_name=config.ven_name,
    )
    if config.xmpp:
        return replace(request, transport_name=wire.TransportName.XMPP, transport_address=config.xmpp.jid)
    return replace(
        request, http_pull_model=not config.push, transport_address=config.push.address if config.push else None
    )


def _granted(config: Upstream, request: wire.CreatePartyRegistration, answer: wire.Message | None) -> Registration:
    ven_id = getattr(answer, "ven_id", None) or request.ven_id
    if not isinstance(answer, wire.CreatedPartyRegistration) or not answer.registration_id or not ven_id:
        response = getattr(answer, "response", None) or wire.EiResponse()
        said = f"{wire.name_of(answer)} ({response.code} {response.description or ''})" if answer else "an empty answer"
        raise Declined(f"the utility gave no registrationID and venID: it sent {said}", response.code)
    if config.vtn_id and answer.vtn_id != config.vtn_id:
        raise UtilityError(f"the utility's vtnID is {answer.vtn_id}, but upstream.vtn_id is {config.vtn_id}")
    return Registration(_terms(config), answer.registration_id, ven_id, answer.vtn_id, answer.poll_every)


def _terms(config: Upstream) -> str:
    """A change to the first line needs a new registration, and one to the second a re-registration."""
    utility, address = (config.xmpp.vtn_jid, config.xmpp.jid) if config.xmpp else (config.url, None)
    address = config.push.address if config.push else address
    return (
        f"{utility} {config.ven_id}\n{address} {config.ven_name} {config.vtn_id} {config.signatures.sign is not None}"
    )


HANDLERS: dict[type, Handler] = {
    wire.RequestReregistration: request_reregistration,
    wire.CancelPartyRegistration: cancel_party_registration,
}
