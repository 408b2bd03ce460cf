"""Who is speaking, and whether a message is theirs to send."""

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.message_codec import MessageCodec
from broker.policy.capabilities import capabilities_of
from broker.policy.site import Site
from broker.store.records.sites import Credential, by_fingerprint, by_ven_id, by_xmpp_address
from broker.transport.exchange import Peer, RefusalCause


class WrongIdentity(OadrError):
    """The sender is not on the roster, or speaks under another's venID."""

    def __init__(self, code: wire.Code, reason: str, cause: RefusalCause) -> None:
        super().__init__(code, reason)
        self.cause = cause


def proven(peer: Peer) -> Credential | None:
    if peer.fingerprint:
        return by_fingerprint(peer.fingerprint)
    return by_xmpp_address(peer.xmpp_address) if peer.xmpp_address else None


def claimed(message: wire.Message) -> Credential | None:
    """Returns the name that a message gives its sender. Over plain HTTP, a VEN is who it says it is."""
    name = getattr(message, "ven_id", None) or getattr(message, "ven_name", None)
    return by_ven_id(name) if name else None


async def authenticate(context: Context, codec: MessageCodec, body: bytes, decoded: wire.Decoded, site: Site) -> None:
    """Raises OadrError unless the message is signed as it must be, and names no other VEN."""
    if capabilities_of(site).uses_tokens:
        reason = f"the roster gives {site.ven_id} the profile {site.profile}, which is served on another port"
        raise WrongIdentity(wire.Code.NOT_AUTHORIZED, reason, RefusalCause.UNLISTED)
    if not capabilities_of(site).automated:
        reason = f"the roster gives {site.ven_id} the profile {site.profile}, which uses no OpenADR"
        raise WrongIdentity(wire.Code.NOT_AUTHORIZED, reason, RefusalCause.UNLISTED)
    by_default = context.settings.downstream.signatures.require
    required = site.signatures == "required" or (site.signatures == "default" and by_default)
    if required or decoded.signed:
        await codec.verify(body, decoded.signed, site.fingerprints, required)
    ven_id = getattr(decoded.message, "ven_id", None)
    if ven_id is not None and ven_id != site.ven_id:
        # Rule 517 gives 452 for a wrong ID; section 9.2.1.1 gives 463 for speaking as someone else.
        other = await context.store.sites.snapshot(by_ven_id(ven_id))
        code = wire.Code.NOT_AUTHORIZED if other else wire.Code.INVALID_ID
        reason = f"venID is {ven_id or 'empty'}, but the sender is {site.ven_id}"
        raise WrongIdentity(code, reason, RefusalCause.WRONG_VEN_ID)


def stranger(message: wire.Message, credential: Credential | None, *, is_proven: bool) -> OadrError:
    if not credential:
        return WrongIdentity(wire.Code.INVALID_ID, "the message names no venID", RefusalCause.UNLISTED)
    # Rule 500: a wrong venID is 452. Anything else from a stranger is not authorised.
    wrong_id = not is_proven and not isinstance(message, wire.CreatePartyRegistration)
    code = wire.Code.INVALID_ID if wrong_id else wire.Code.NOT_AUTHORIZED
    claim = claimed(message) if is_proven else None
    reason = f"{credential} is not on the roster" + (f"; it gave the {claim}" if claim else "")
    return WrongIdentity(code, reason, RefusalCause.UNLISTED)
