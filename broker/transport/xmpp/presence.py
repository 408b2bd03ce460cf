"""Tracks which XMPP peers are online, and notifies a listener of each change."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from slixmpp import JID

from broker.transport.backoff import Backoff

log = logging.getLogger(__name__)

OnPresence = Callable[[str, bool], Awaitable[None]]
"""Called with a bare JID, and whether it is up."""


class XmppPresence:
    """Who is online. A peer is up while any of its resources is."""

    def __init__(self) -> None:
        self._resources: dict[str, list[JID]] = {}
        self._changes: asyncio.Queue[str] = asyncio.Queue()
        self._pending: set[str] = set()

    def newest(self, bare_jid: str) -> JID | None:
        return self._resources[bare_jid][-1] if bare_jid in self._resources else None

    def arrived(self, jid: JID) -> bool:
        """Marks the resource as online, and returns whether it was offline."""
        resources = self._resources.setdefault(jid.bare, [])
        if jid in resources:
            return False
        resources.append(jid)
        if len(resources) == 1:
            self._changed(jid.bare)
        return True

    def left(self, jid: JID) -> None:
        if remaining := [each for each in self._resources.get(jid.bare, []) if jid.resource and each != jid]:
            self._resources[jid.bare] = remaining
        elif self._resources.pop(jid.bare, None):
            self._changed(jid.bare)

    def lose_all(self) -> None:
        for bare_jid in list(self._resources):
            self.left(JID(bare_jid))

    async def notify(self, on_presence: OnPresence) -> None:
        """Passes each changed peer's latest state to the listener, and retries until that succeeds."""
        backoff = Backoff(0.1, 10)
        while True:
            bare_jid = await self._changes.get()
            self._pending.remove(bare_jid)
            try:
                await on_presence(bare_jid, bare_jid in self._resources)
            except Exception as error:
                log.warning("a presence is not yet recorded", extra={"peer": bare_jid, "error": repr(error)})
                self._changed(bare_jid)
                await asyncio.sleep(backoff.next_s())
            else:
                backoff.reset()

    def _changed(self, bare_jid: str) -> None:
        if bare_jid not in self._pending:
            self._pending.add(bare_jid)
            self._changes.put_nowait(bare_jid)
