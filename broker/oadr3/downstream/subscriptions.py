"""/subscriptions: the webhooks at which a school wants to hear of its events."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial
from http import HTTPStatus

import msgspec

from broker.context import Context
from broker.oadr3 import messages as m
from broker.oadr3.downstream.request import SMALL_OBJECT_BYTES, RestReply, RestRequest, Routes, not_found
from broker.oadr3.mapping.ids import object_id
from broker.policy.site import Site
from broker.services import registrations
from broker.services.ids import new_id
from broker.store import Transaction
from broker.store.records.outbox import DeliveryMode
from broker.store.records.registrations import Registration
from broker.store.redis.table import Table
from broker.transport.exchange import HttpError, TransportError

_MOST_SUBSCRIPTIONS = 5
_MOST_CALLBACKS = 5

Challenge = Callable[[Site, m.ObjectOperation], Awaitable[None]]
"""Checks that a callback may be used, and is the school's. Raises TransportError."""


class StoredSubscription(msgspec.Struct, frozen=True):
    version: m.ApiVersion
    """The version that it was made in, and is notified in."""
    subscription: m.SubscriptionObject

    @property
    def event_callbacks(self) -> list[m.ObjectOperation]:
        """Only events are notified: a school's other objects change by its own hand."""
        return [each for each in self.subscription.object_operations if m.ObjectType.EVENT in each.objects]


async def list_subscriptions(request: RestRequest) -> RestReply:
    held = (each.subscription for each in (await table_of(request.context, request.site).all()).values())
    return request.reply_page(
        each
        for each in held
        if request.allows("programID", each.program_id)
        and request.allows("clientName", each.client_name)
        and request.targets_any([target.value for target in each.targets])
        and any(request.allows("objects", kind) for callback in each.object_operations for kind in callback.objects)
    )


async def get_subscription(request: RestRequest) -> RestReply:
    return request.reply(request.pick(await table_of(request.context, request.site).all(), "subscription").subscription)


async def save_subscription(challenge: Challenge, request: RestRequest) -> RestReply:
    """Creates a subscription, or replaces the one that the path names, once each callback has met the challenge."""
    context, site = request.context, request.site
    table = table_of(context, site)
    async with context.store.transaction() as tx:
        await context.store.clients.guard_objects(tx, site.id)
        held = await table.all()
        earlier = request.pick(held, "subscription").subscription if "id" in request.ids else None
        subscription = await _read(request, earlier)
        # A client that subscribes at each start renews its subscription, and is not notified twice.
        if not earlier and (earlier := _equivalent(held.values(), subscription)):
            subscription = request.stamped(subscription, "subscription", earlier)
        if not earlier and len(held) >= _MOST_SUBSCRIPTIONS:
            raise HttpError(HTTPStatus.CONFLICT, f"a client may have {_MOST_SUBSCRIPTIONS} subscriptions; delete one")
        reply = request.reply(subscription, HTTPStatus.OK if "id" in request.ids else HTTPStatus.CREATED)
        for index, callback in enumerate(subscription.object_operations):
            try:
                await challenge(site, callback)
            except TransportError as error:
                raise HttpError(HTTPStatus.BAD_REQUEST, f"objectOperations[{index}].callbackUrl: {error}") from None
        stored = held[str(subscription.id)] = StoredSubscription(request.version, subscription)
        table.put(tx, str(subscription.id), stored)
        await _set_delivery(request, tx, held.values())
    return reply


async def delete_subscription(request: RestRequest) -> RestReply:
    context = request.context
    table = table_of(context, request.site)
    async with context.store.transaction() as tx:
        await context.store.clients.guard_objects(tx, request.site.id)
        held = await table.all()
        deleted = request.pick(held, "subscription")
        table.delete(tx, [request.ids["id"]])
        await _set_delivery(request, tx, [each for each in held.values() if each is not deleted])
        return request.reply(deleted.subscription)


async def get_notifiers(request: RestRequest) -> RestReply:
    return request.reply(m.NotifiersReply(webhook=True))


def table_of(context: Context, site: Site) -> Table[str, StoredSubscription]:
    return context.store.clients.objects(site.id, "subscriptions", StoredSubscription)


def registration_for(site: Site, subscriptions: Iterable[StoredSubscription]) -> Registration:
    """Returns a new registration. It is for webhooks if any subscription wants events."""
    url = next((callback.callback_url for each in subscriptions for callback in each.event_callbacks), "")
    return Registration(new_id("reg"), DeliveryMode.WEBHOOK if url else DeliveryMode.PULL, url, site.profile)


async def _read(request: RestRequest, earlier: m.SubscriptionObject | None) -> m.SubscriptionObject:
    given = await request.read(m.SubscriptionObject, SMALL_OBJECT_BYTES)
    program_id = object_id(request.site.program)
    if given.program_id not in (None, program_id):
        raise not_found("program", str(given.program_id))
    if not 1 <= len(given.object_operations) <= _MOST_CALLBACKS:
        raise HttpError(HTTPStatus.BAD_REQUEST, f"objectOperations: expected from 1 to {_MOST_CALLBACKS}")
    for index, callback in enumerate(given.object_operations):
        if not (token := callback.bearer_token or "").isascii() or not token.isprintable():
            raise HttpError(HTTPStatus.BAD_REQUEST, f"objectOperations[{index}].bearerToken: expected printable ASCII")
    if request.version is m.ApiVersion.V3_0:
        given = msgspec.structs.replace(given, program_id=program_id)
    return request.stamped(given, "subscription", earlier)


def _equivalent(held: Iterable[StoredSubscription], new: m.SubscriptionObject) -> m.SubscriptionObject | None:
    """Returns the subscription that wants the same changes at the same addresses, if there is one."""

    def callbacks(subscription: m.SubscriptionObject) -> set[m.ObjectOperation]:
        return {msgspec.structs.replace(each, bearer_token=None) for each in subscription.object_operations}

    return next((each.subscription for each in held if callbacks(each.subscription) == callbacks(new)), None)


async def _set_delivery(request: RestRequest, tx: Transaction, subscriptions: Iterable[StoredSubscription]) -> None:
    context, site = request.context, request.site
    # It is gone if the secret was revoked while the challenge ran.
    if not (current := await context.store.registrations.table.get(site.id, tx)):
        raise HttpError(HTTPStatus.UNAUTHORIZED, "the token is no longer valid; get one from /auth/token")
    registrations.register(context, tx, site, replace(registration_for(site, subscriptions), id=current.id))


def routes(version: m.ApiVersion, challenge: Challenge) -> Routes:
    save = partial(save_subscription, challenge)
    paths: Routes = {
        "/subscriptions": {"GET": list_subscriptions, "POST": save},
        "/subscriptions/{id}": {"GET": get_subscription, "PUT": save, "DELETE": delete_subscription},
    }
    return paths | {"/notifiers": {"GET": get_notifiers}} if version is m.ApiVersion.V3_1 else paths
