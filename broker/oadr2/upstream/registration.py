"""EiRegisterParty, as the VEN.

When the utility has lost its state, or the broker has:

- It cancels the registration, or answers a poll with 452 or 463: the broker drops its report requests, registers anew
  and offers its reports. It then takes the first version of each event that is sent, whatever its number.
- It asks for re-registration, or refuses three polls in a row with another code: the broker registers under the same
  IDs. It repeats its offer and opts only if no report is running, the IDs change, or the utility no longer serves it.
- It refuses a new registration, and names an old one in its answer to the query: the broker registers under that one.
"""

import contextlib
import logging
from dataclasses import replace

from broker.context import Context
from broker.errors import OadrError
from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.upstream.vtn_client import UtilityHandler, UtilitySession, VtnClient
from broker.services.utility import resets
from broker.services.utility.errors import RemoteError, UtilityError
from broker.settings import Upstream
from broker.store.records.utility import UtilityRegistration

log = logging.getLogger(__name__)


async def in_force(context: Context, config: Upstream) -> UtilityRegistration | None:
    """The registration, unless there is something for `establish` to do."""
    stored = await context.store.utility.registration()
    settled = (
        stored and not stored.renew and stored.utility == _terms(config) and not await context.store.utility.left_at()
    )
    return stored if settled else None


async def establish(context: Context, config: Upstream, client: VtnClient) -> bool:
    """Registers, re-registers or leaves, as the stored state says. Returns False once the broker has left."""
    stored = await context.store.utility.registration()
    if await context.store.utility.left_at():
        await _leave(context, client, stored)
        return False
    if stored and stored.utility.splitlines()[0] != _terms(config).splitlines()[0]:
        await erase(context)
        stored = None
    known = stored is not None and await _still_known(context, client, stored)
    granted = _out_of_band(config) if config.preregistered else await _register(context, config, client, stored)
    async with context.store.transaction() as tx:
        if stored:  # Rule 405: re-registration needs no new offer, which would end the running reports (rule 306).
            known = known and (stored.id, stored.ven_id) == (granted.id, granted.ven_id)
            granted = replace(granted, offered=stored.offered, offer_again=stored.offer_again or not known)
            if not known:
                await resets.start_afresh(context, tx)
        context.store.utility.save(tx, granted)
    log.info("registered", extra={"ven_id": granted.ven_id, "vtn_id": granted.vtn_id})
    return True


async def _leave(context: Context, client: VtnClient, stored: UtilityRegistration | None) -> None:
    await resets.release_events(context)
    if stored:
        if stored.id:
            with contextlib.suppress(RemoteError):
                await client.ask(
                    wire.CancelPartyRegistration(
                        new_request_id(), wire.RegistrationId(stored.id), wire.VenId(stored.ven_id)
                    )
                )
        await erase(context)
        log.info("left the utility")


async def erase(context: Context) -> None:
    """Rule 407. Events stay until the utility's next distribution says what became of them."""
    async with context.store.transaction() as tx:
        resets.forget_utility(context, tx)
        await resets.start_afresh(context, tx)


async def renew(context: Context) -> None:
    """Has `establish` register again, under the same IDs."""
    async with context.store.transaction() as tx:
        if stored := await context.store.utility.registration(tx):
            context.store.utility.save(tx, replace(stored, renew=True))


async def request_reregistration(session: UtilitySession, message: wire.RequestReregistration) -> wire.Message:
    await renew(session.context)
    return wire.Response(wire.ok(), session.ven_id)


async def cancel_party_registration(session: UtilitySession, message: wire.CancelPartyRegistration) -> wire.Message:
    if session.registration.id and message.registration_id != session.registration.id:
        reason = f"registrationID is {message.registration_id}, but this VEN's is {session.registration.id}"
        raise OadrError(wire.Code.INVALID_ID, reason)
    log.warning("the utility cancelled the registration")
    await erase(session.context)
    return wire.CanceledPartyRegistration(wire.ok(message.request_id), message.registration_id, session.ven_id)


async def _still_known(context: Context, client: VtnClient, stored: UtilityRegistration) -> bool:
    """Whether the utility still serves the broker. Some ask for re-registration because they have forgotten it.

    It is asked only while reports are running: otherwise a new offer costs nothing.
    """
    if not await context.store.reports.requests.count():
        return False
    try:
        answer = await client.ask(wire.RequestEvent(new_request_id(), wire.VenId(stored.ven_id)))
    except UtilityError as error:
        if error.retry_after_s:
            raise
        return False
    return not (answer and isinstance(answer.message, wire.RequestReregistration))


def _out_of_band(config: Upstream) -> UtilityRegistration:
    """Rule 405. There is no registrationID, and a vtnID only if the settings give one."""
    assert config.ven_id, "the settings require it"
    return UtilityRegistration(_terms(config), "", config.ven_id, config.vtn_id or "", None)


async def _register(
    context: Context, config: Upstream, client: VtnClient, stored: UtilityRegistration | None
) -> UtilityRegistration:
    if stored:
        try:
            return await _create(config, client, wire.RegistrationId(stored.id) or None, wire.VenId(stored.ven_id))
        except RemoteError:
            await erase(context)  # The utility no longer knows this registration: the next try is a new one.
            raise
    named = await _query(client)
    ven_id = wire.VenId(config.ven_id) if config.ven_id else None
    try:
        return await _create(config, client, None, ven_id)
    except UtilityError as error:
        if error.retry_after_s or not (named and named.registration_id):
            raise
    # The utility still holds a registration that the broker has lost, and grants no other.
    return await _create(config, client, named.registration_id, ven_id or named.ven_id)


async def _query(client: VtnClient) -> wire.CreatedPartyRegistration | None:
    try:
        answer = await client.ask(wire.QueryRegistration(new_request_id()))
    except UtilityError as error:  # The query is a courtesy that not every VTN serves.
        if error.retry_after_s:
            raise
        return None
    return answer.message if answer and isinstance(answer.message, wire.CreatedPartyRegistration) else None


async def _create(
    config: Upstream, client: VtnClient, registration_id: wire.RegistrationId | None, ven_id: wire.VenId | None
) -> UtilityRegistration:
    request = _request(config, registration_id, ven_id)
    answer = await client.ask(request)
    return _granted(config, request, answer.message if answer else None)


def _request(
    config: Upstream, registration_id: wire.RegistrationId | None, ven_id: wire.VenId | None
) -> wire.CreatePartyRegistration:
    request = wire.CreatePartyRegistration(
        new_request_id(),
        registration_id=registration_id,
        ven_id=ven_id,
        xml_signature=config.signatures.sign is not None,
        ven_name=config.ven_name,
    )
    if config.xmpp:
        return replace(request, transport_name=wire.TransportName.XMPP, transport_address=config.xmpp.jid)
    return replace(
        request, http_pull_model=not config.push, transport_address=config.push.address if config.push else None
    )


def _granted(
    config: Upstream, request: wire.CreatePartyRegistration, answer: wire.Message | None
) -> UtilityRegistration:
    ven_id = getattr(answer, "ven_id", None) or request.ven_id
    if not isinstance(answer, wire.CreatedPartyRegistration) or not answer.registration_id or not ven_id:
        response = getattr(answer, "response", None) or wire.EiResponse()
        sent = f"{wire.name_of(answer)} ({response.code} {response.description or ''})" if answer else None
        raise RemoteError(Text("utility.no_ids", answer=sent or Text("utility.empty_answer")), response.code)
    if config.vtn_id and answer.vtn_id != config.vtn_id:
        raise UtilityError(Text("utility.other_vtn_id", sent=str(answer.vtn_id), expected=config.vtn_id))
    return UtilityRegistration(_terms(config), answer.registration_id, ven_id, answer.vtn_id, answer.poll_every)


def _terms(config: Upstream) -> str:
    """A change to the first line needs a new registration, and one to the second a re-registration."""
    utility, address = (config.xmpp.vtn_jid, config.xmpp.jid) if config.xmpp else (config.url, None)
    address = config.push.address if config.push else address
    details = f"{address} {config.ven_name} {config.vtn_id} {config.signatures.sign is not None}"
    return f"{utility} {config.ven_id}\n{details}{' preregistered' if config.preregistered else ''}"


HANDLERS: dict[type, UtilityHandler] = {
    wire.RequestReregistration: request_reregistration,
    wire.CancelPartyRegistration: cancel_party_registration,
}
