"""Registers 2.0a schools on XMPP from the roster: 2.0a has no registration, and such a VEN may never speak first."""

from broker.context import Context
from broker.policy.site import Site
from broker.services.registrations import record_reachable, register
from broker.store.records.outbox import DeliveryMode
from broker.store.records.registrations import FROM_ROSTER, Registration
from broker.store.records.sites import by_xmpp_address

CHECK_EVERY_S = 0.5


class XmppRoster:
    """Keeps XMPP registrations in step with the roster and with who is logged in."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._present: set[str] = set()
        self._roster_version: int | None = None

    async def on_presence(self, address: str, available: bool) -> None:
        (self._present.add if available else self._present.discard)(address)
        if not (snapshot := await self._context.store.sites.snapshot(by_xmpp_address(address))):
            return
        if available and _only_listens(snapshot.site):
            await self._register(snapshot.site, snapshot.registration, address)
        if snapshot.registration and snapshot.registration.mode is DeliveryMode.XMPP:
            await record_reachable(self._context, snapshot.site, available)

    async def follow_roster(self) -> None:
        store = self._context.store
        if (version := await store.sites.version()) == self._roster_version:
            return
        sites = list(filter(_only_listens, await store.sites.all()))
        registered = await store.registrations.table.many([site.id for site in sites])
        for site in sites:
            current = registered.get(site.id)
            if not current or (current.mode is DeliveryMode.XMPP and current.address not in site.xmpp_addresses):
                address = next((each for each in site.xmpp_addresses if each in self._present), site.xmpp_addresses[0])
                await self._register(site, current, address)
        self._roster_version = version

    async def _register(self, site: Site, current: Registration | None, address: str) -> None:
        """Registers the school at this address, unless it has made a registration itself."""
        wanted = Registration(FROM_ROSTER, DeliveryMode.XMPP, address, site.profile)
        if current and (current == wanted or current.id != FROM_ROSTER):
            return
        registrations = self._context.store.registrations
        async with self._context.store.transaction() as tx:
            if await registrations.table.get(site.id, tx) == current:
                register(self._context, tx, site, wanted)
                registrations.set_reachable(tx, site.id, address in self._present)
        if address in self._present:  # It may have logged in meanwhile.
            await record_reachable(self._context, site, True)


def _only_listens(site: Site) -> bool:
    return site.profile == "2.0a" and bool(site.xmpp_addresses) and not site.push_url and not site.retired
