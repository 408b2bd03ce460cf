"""Notifies a school's webhooks of each event that is created, changed or deleted."""

import asyncio
import secrets
from dataclasses import dataclass

from broker.context import Context
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.downstream import events, subscriptions
from broker.policy.site import Site
from broker.services.dispatches import CurrentDispatch, Listing
from broker.services.outbox import Outgoing
from broker.store.records.journal import Exchange
from broker.store.records.outbox import DeliveryMode
from broker.store.records.sites import SiteSnapshot
from broker.transport.exchange import TransportError
from broker.transport.http import push_address
from broker.transport.http.client import HttpClient

Notified = dict[str, int]
"""The modification of each event that one webhook was last sent, by the event's ID."""


@dataclass(frozen=True, slots=True)
class _Webhook:
    stored: subscriptions.StoredSubscription
    callback: m.ObjectOperation
    notified: Notified


class WebhookChannel:
    """The `PushChannel` of the OpenADR 3 VTN. A notification that gets a 2xx counts as a fetch."""

    mode = DeliveryMode.WEBHOOK

    def __init__(self, context: Context, client: HttpClient) -> None:
        self._context = context
        self._client = client

    async def challenge(self, site: Site, callback: m.ObjectOperation) -> None:
        """Raises TransportError unless the address is allowed, and echoes a random value (Definition, "Webhooks")."""
        echo = secrets.token_hex(16)
        if echo.encode() not in await self._request(site, callback, "GET", f"?echo={echo}"):
            raise TransportError("its answer to a GET did not hold the value of the parameter echo")

    async def send(self, snapshot: SiteSnapshot, address: str, outgoing: Outgoing) -> None:
        context, site, listing = self._context, snapshot.site, outgoing.listing
        if not listing:
            return  # Only events have a form in OpenADR 3.
        table = context.store.clients.objects(site.id, "notified", Notified)
        before = await table.all()
        is_open = {events.id_of(each) for each in listing.dispatches}
        webhooks = {
            name: _Webhook(stored, callback, {key: n for key, n in before.get(name, {}).items() if key in is_open})
            for subscription_id, stored in (await subscriptions.table_of(context, site).all()).items()
            for index, callback in enumerate(stored.event_callbacks)
            for name in [f"{subscription_id} {index} {callback.callback_url}"]
        }
        is_probe = not await context.store.registrations.is_reachable(site.id)
        sent: list[CurrentDispatch] = []
        # One webhook that fails holds up no other, and what was delivered is not sent again.
        outcomes = await asyncio.gather(
            *(self._update(listing, each, sent, is_probe) for each in webhooks.values()), return_exceptions=True
        )
        async with context.store.transaction() as tx:
            table.drop(tx)
            table.put_many(tx, {name: each.notified for name, each in webhooks.items() if each.notified})
        failure = next((each for each in outcomes if each), None)
        await events.record_sent(context, events.without_outbox(listing) if failure else listing, sent)
        if failure:
            raise failure

    async def handle_reply(self, site: Site, reply: bytes) -> None:
        """A webhook's reply means nothing."""

    async def _update(self, listing: Listing, webhook: _Webhook, sent: list[CurrentDispatch], is_probe: bool) -> None:
        """Brings one webhook up to date, and adds to `sent` what it then knows. Deletions go first."""
        site, notified = listing.snapshot.site, webhook.notified
        is_silent = True
        for current in sorted(listing.dispatches, key=lambda each: not each.dispatch.cancelled):
            event = events.event_of(listing, current, webhook.stored.version)
            if not event or webhook.stored.subscription.program_id not in (None, event.program_id):
                continue
            operation = _change(listing, current, notified.get(str(event.id)))
            if operation in webhook.callback.operations:
                await self._notify(site, webhook, m.NotificationObject(operation, event, event.targets))
                sent.append(current)
                is_silent = False
            if operation is m.CrudOperation.DELETE:
                del notified[str(event.id)]
            elif operation:
                notified[str(event.id)] = current.dispatch.modification
            elif current.dispatch.cancelled and not current.answer:
                sent.append(current)  # The school never knew of it, so there is nothing to confirm.
        if is_probe and is_silent:
            await self.challenge(site, webhook.callback)

    async def _notify(self, site: Site, webhook: _Webhook, notification: m.NotificationObject) -> None:
        body = codec.encode(notification, webhook.stored.version)
        problem = ""
        try:
            await self._request(site, webhook.callback, "POST", body=body)
        except TransportError as error:
            problem = error.text
            raise
        finally:
            kind = f"{notification.operation} notification"
            self._context.store.journal.note(
                site.id, Exchange(self._context.clock.now(), kind, sent=body, error=problem)
            )

    async def _request(
        self, site: Site, callback: m.ObjectOperation, method: str, query: str = "", body: bytes | None = None
    ) -> bytes:
        """Calls a webhook, whose address is checked each time since the roster or the settings may have changed."""
        config, url = self._context.settings.downstream, callback.callback_url.strip()
        if not push_address.is_allowed(url, site.push_url, config.push_allow):
            raise TransportError("the address is not allowed; give a plain URL, with no query, that the operator lists")
        if not config.insecure and not url.lower().startswith("https://"):
            raise TransportError("the address must begin with https://")
        headers = {"Content-Type": "application/json", "Accept": "*/*"}
        if callback.bearer_token:
            headers["Authorization"] = f"Bearer {callback.bearer_token}"
        return await self._client.request(method, url + query, body, headers)


def _change(listing: Listing, current: CurrentDispatch, notified: int | None) -> m.CrudOperation | None:
    """Returns what has become of a dispatch since a webhook was sent the modification `notified`."""
    if current.dispatch.cancelled:
        return None if notified is None else m.CrudOperation.DELETE
    if current not in listing.listed or notified == current.dispatch.modification:
        return None
    return m.CrudOperation.CREATE if notified is None else m.CrudOperation.UPDATE
