"""Finds out which events the utility has for the broker now.

A list proves no absence: paging by offset skips events while the list changes, and some servers list only a day's.
So an event is gone only when a request for its ID says so.
"""

import contextlib
import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from http import HTTPStatus

from broker.context import Context
from broker.oadr3 import messages as m
from broker.oadr3.codec import UnreadableObject
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.upstream.client import Query, RestClient
from broker.oadr3.upstream.enrolment import Enrolment, configured_targets, create_ven, own_targets, read_enrolment
from broker.oadr3.upstream.tokens import NoToken
from broker.services.utility.errors import RemoteError, UtilityError
from broker.settings import Upstream

log = logging.getLogger(__name__)

_GONE = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)


@dataclass(slots=True)
class PollResult:
    events: dict[str, m.EventObject] = field(default_factory=dict)
    unreadable: dict[str, m.JsonMessageError] = field(default_factory=dict)
    programs: dict[str, m.ProgramObject] = field(default_factory=dict)
    """The programs of all the `events`, by ID."""
    gone: set[str] = field(default_factory=set)
    """Events that have been deleted, or are aimed at others."""
    own_targets: frozenset[str] = frozenset()
    is_listed: bool = False
    """The lists were read to their end."""
    failure: UtilityError | None = None
    """What could be read is here nevertheless."""
    is_blocked: bool = False
    """There is no token, or the utility has asked for a pause, so nothing more is requested."""

    @contextlib.contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except UtilityError as error:
            blocks = isinstance(error, NoToken) or bool(error.retry_after_s)
            self.failure = error if blocks else self.failure or error
            self.is_blocked |= blocks


class EventPoller:
    def __init__(self, context: Context, config: Upstream, client: RestClient) -> None:
        self._context = context
        self._config = config
        self._client = client
        self._may_create_ven = not config.preregistered
        self._programs: dict[str, m.ProgramObject] = {}
        self._foreign: set[str] = set()
        self.enrolment: Enrolment | None = None

    async def poll(self, awaited: Collection[str]) -> PollResult:
        """Reads the lists, and asks by ID for each of the `awaited` events that they leave out."""
        result = PollResult()
        with result.noting_failure():
            await self._enrol()
        if result.is_blocked:
            return result
        enrolment = self.enrolment or Enrolment()
        result.own_targets = own_targets(self._context, self._config, enrolment)
        with result.noting_failure():
            await self._list(result, ())
            if self._client.version is m.ApiVersion.V3_1:  # Which lists a targeted event only to those who name it.
                await self._list_targeted(result, enrolment.granted)
            result.is_listed = True
        if result.is_listed:
            for event_id in sorted(set(awaited) - result.events.keys() - result.unreadable.keys()):
                with result.noting_failure():
                    await self._fetch(result, event_id)
                if result.is_blocked:
                    break
        self._drop_foreign(result)
        await self._add_programs(result)
        return result

    async def _enrol(self) -> None:
        self.enrolment = await read_enrolment(self._client, self._config)
        if self._may_create_ven and not self.enrolment.ven_id:
            await create_ven(self._client, self._config)
            self.enrolment = await read_enrolment(self._client, self._config)
        self._may_create_ven = False

    async def _list(self, result: PollResult, query: Query) -> None:
        async for item in self._client.list("/events", m.EventObject, query):
            if item.id and isinstance(item, UnreadableObject):
                result.unreadable[item.id] = item.error
                result.events.pop(item.id, None)
            elif item.id and isinstance(item, m.EventObject):
                result.events[item.id] = item
                result.unreadable.pop(item.id, None)

    async def _list_targeted(self, result: PollResult, granted: Collection[str]) -> None:
        names = sorted(granted or configured_targets(self._context, self._config))
        try:
            await self._list(result, [("targets", name) for name in names])
        except RemoteError:
            if granted:  # A server may refuse names that it has not granted, and then has no event for them.
                raise

    async def _fetch(self, result: PollResult, event_id: str) -> None:
        if object_id(event_id) != event_id:  # It came from an OpenADR 2 utility.
            result.gone.add(event_id)
            return
        try:
            result.events[event_id] = await self._client.get(f"/events/{event_id}", m.EventObject)
        except RemoteError as error:
            if error.code not in _GONE:
                raise
            result.gone.add(event_id)

    def _drop_foreign(self, result: PollResult) -> None:
        """Drops the events that are aimed at others.

        3.0.1 shows a VEN the events of all others. A target of any type counts, since 3.1 has no types.
        """
        foreign = set()
        for event_id, event in list(result.events.items()):
            targets = {target.value for target in event.targets if target.type != "PROGRAM_NAME"}
            if targets and targets.isdisjoint(result.own_targets):
                del result.events[event_id]
                foreign.add(event_id)
                if event_id not in self._foreign:
                    log.info("an event is aimed at others", extra={"event_id": event_id, "targets": sorted(targets)})
        self._foreign = foreign
        if self.enrolment:  # Otherwise a target of the broker's may be unknown.
            result.gone |= foreign

    async def _add_programs(self, result: PollResult) -> None:
        """Adds each event's program. An event whose program has never been read is left for a later poll."""
        for program_id in sorted({event.program_id for event in result.events.values()}):
            with result.noting_failure():
                if not result.is_blocked:
                    self._programs[program_id] = await self._read_program(program_id)
            if program_id in self._programs:
                result.programs[program_id] = self._programs[program_id]
        result.events = {name: event for name, event in result.events.items() if event.program_id in result.programs}

    async def _read_program(self, program_id: str) -> m.ProgramObject:
        """Returns a program, from the list if the server does not give it by its ID."""
        try:
            return await self._client.get(f"/programs/{program_id}", m.ProgramObject)
        except RemoteError:
            listed = [each async for each in self._client.list("/programs", m.ProgramObject)]
            for each in listed:
                if isinstance(each, m.ProgramObject) and each.id == program_id:
                    return each
            raise
