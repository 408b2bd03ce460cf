"""Gives a school the credential that its profile needs. Only a fingerprint or a hash is stored."""

import asyncio
from dataclasses import replace
from typing import Literal

from broker import certificates
from broker.certificates import Identity, KeyType
from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.capabilities import capabilities_of
from broker.policy.site import Site
from broker.services import credentials
from broker.services.credentials import IssuedSecret
from broker.services.onboarding.certificates import issue_certificate
from broker.store import Conflict, Transaction
from broker.store.records import roster

CredentialKind = Literal["certificate", "secret"]


def kind_for(context: Context, site: Site) -> CredentialKind | None:
    """Returns None for a manual school, and for OpenADR 2.0 without TLS."""
    capabilities = capabilities_of(site)
    if capabilities.uses_tokens:
        return "secret"
    return "certificate" if capabilities.automated and context.settings.downstream.tls else None


async def is_held(context: Context, site: Site, tx: Transaction | None = None) -> bool:
    """Returns whether the school already has a credential of its kind."""
    if kind_for(context, site) == "secret":
        return await context.store.clients.table.get(site.id, tx) is not None
    return bool(site.fingerprints)


def why_not_issued(context: Context, site: Site) -> Text | None:
    """Returns what keeps the school from being given a credential here."""
    downstream = context.settings.downstream
    if site.retired:
        return Text("onboarding.retired", site=site.id)
    if kind_for(context, site) != "certificate" or not downstream.tls:
        return None
    if len(site.fingerprints) > 1:
        return Text("onboarding.rotating", site=site.id)
    return None if downstream.tls.ca.with_suffix(".key").exists() else Text("onboarding.no_ca_key")


async def add(context: Context, tx: Transaction, site: Site, key_type: KeyType) -> Identity | IssuedSecret:
    """Issues a credential, beside any that the school has: that one works until the rotation is finished."""
    store, downstream, now = context.store, context.settings.downstream, context.clock.now()
    if cause := why_not_issued(context, site):
        raise BrokerError(cause)
    if kind_for(context, site) == "secret" or not downstream.tls:
        (secret,) = await credentials.issue(context, tx, [site], rotate=True)
        return secret
    ca = downstream.tls.ca
    authority = await asyncio.to_thread(certificates.read_identity, ca, ca.with_suffix(".key"))
    identity = await asyncio.to_thread(
        issue_certificate, authority, site, downstream.xmpp, key_type, certificates.VALID_FOR
    )
    listed = replace(site, fingerprints=(*site.fingerprints, identity.fingerprint))
    changes = await roster.preview(store, context.programs, [listed], now)
    if [before for before, _ in changes.pairs] != [site]:
        raise Conflict
    await roster.apply(store, tx, changes, now)
    return identity
