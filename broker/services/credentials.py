"""Issues and revokes schools' client secrets, and exchanges a secret for a bearer token.

Secrets and tokens are 256 random bits, which no one can search, so a fast hash keeps them as safe as a slow one.
"""

import base64
import hashlib
import hmac
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.capabilities import capabilities_of
from broker.policy.site import Site, SiteId
from broker.services import registrations
from broker.store import Transaction
from broker.store.access.clients import OAuthClient
from broker.store.records.sites import ClientSnapshot, by_ven_id

_RANDOM_BYTES = 32
_MOST_TOKENS = 32
"""The most tokens for one school; a new one ends the oldest. Some clients hold two for each kind of object."""


@dataclass(frozen=True, slots=True)
class IssuedSecret:
    """A new secret, to be shown once: only its hash is stored."""

    site_id: SiteId
    client_id: str
    client_secret: str = field(repr=False)


def takes_secret(site: Site) -> bool:
    return not site.retired and capabilities_of(site).uses_tokens


async def issue(
    context: Context, tx: Transaction, sites: Sequence[Site], *, rotate: bool = False
) -> list[IssuedSecret]:
    """Gives each site a new secret. Its earlier one and its tokens stop at once.

    With `rotate` they stop only when the new secret is first used. The caller adds the audit entry.
    """
    for site in sites:
        if not takes_secret(site):
            raise BrokerError(Text("credentials.not_a_client", site=site.id))
    table = context.store.clients.table
    now = context.clock.now()
    issued = [IssuedSecret(site.id, site.ven_id, secrets.token_hex(_RANDOM_BYTES)) for site in sites]
    clients = {each.site_id: OAuthClient(_hash(each.client_secret), now) for each in issued}
    for site_id, earlier in (await table.many(list(clients)) if rotate else {}).items():
        # After a rotation that was never finished, the school is still on the secret before it.
        in_use = earlier.earlier_hash or earlier.secret_hash
        clients[site_id] = replace(clients[site_id], earlier_hash=in_use, tokens=earlier.tokens)
    table.put_many(tx, clients)
    return issued


def revoke(context: Context, tx: Transaction, sites: Sequence[Site]) -> None:
    """Ends the sites' secrets, tokens, webhooks and registrations. The caller adds the audit entry."""
    context.store.clients.erase(tx, [site.id for site in sites])
    for site in sites:
        registrations.unregister(context, tx, site)


async def find_client(context: Context, client_id: str) -> ClientSnapshot | None:
    """Returns the school that has this client ID, whether or not it has a secret."""
    found = await context.store.sites.client_snapshot(by_ven_id(client_id))
    return found if found and capabilities_of(found.snapshot.site).uses_tokens else None


def accepts(client: OAuthClient | None, secret: str) -> bool:
    given = _hash(secret)
    return bool(client and any(hmac.compare_digest(given, each) for each in (client.secret_hash, client.earlier_hash)))


async def grant_token(context: Context, tx: Transaction, site: Site, secret: str, lifetime: timedelta) -> str | None:
    """Returns a new token, or None if the secret is not the site's."""
    table = context.store.clients.table
    client = await table.get(site.id, tx)
    if not client or not accepts(client, secret):
        return None
    if client.earlier_hash and client.secret_hash == _hash(secret):
        client = OAuthClient(client.secret_hash, client.issued_at)
    # It begins with the client ID, so that one read finds both the school and its tokens.
    token = f"{base64.urlsafe_b64encode(site.ven_id.encode()).decode().rstrip('=')}.{secrets.token_hex(_RANDOM_BYTES)}"
    now_s = time.time()
    live = [(name, until_s) for name, until_s in client.tokens.items() if until_s > now_s]
    live.append((_hash(token), int(now_s + lifetime.total_seconds()) + 1))
    table.put(tx, site.id, replace(client, tokens=dict(live[-_MOST_TOKENS:])))
    return token


async def find_bearer(context: Context, token: str) -> ClientSnapshot | None:
    """Returns the school that was given this token, unless the token has expired or been revoked."""
    try:
        client_id = base64.urlsafe_b64decode(token.partition(".")[0] + "==").decode()
    except ValueError:
        return None
    found = await find_client(context, client_id)
    return found if found and found.client and found.client.tokens.get(_hash(token), 0) > time.time() else None


def _hash(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
