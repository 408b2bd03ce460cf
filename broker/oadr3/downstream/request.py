"""A school's request as its handler sees it, and the replies that a handler makes."""

import re
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from broker.context import Context
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.policy.site import Site
from broker.services.ids import new_id
from broker.services.threads import in_thread_if_large
from broker.store.records.sites import SiteSnapshot
from broker.transport.exchange import HttpError

T = TypeVar("T")
Stored = TypeVar("Stored", bound=m.AddressableObject)

PAGE = 50
"""The most objects in a reply, and the default `limit`."""
SMALL_OBJECT_BYTES = 16 * 1024
"""The largest ven, resource or subscription, and the largest report that is kept with its intervals."""
_MOST_SKIPPED = 2**31 - 1
_BYTES_PER_ITEM = 200
_WHOLE_NUMBER = re.compile(r"[0-9]{1,10}")


class RestReply(NamedTuple):
    body: bytes
    status: HTTPStatus = HTTPStatus.OK
    is_news: bool = False
    """It tells the school something new, so the journal keeps it although the request only read."""


@dataclass(slots=True)
class RestRequest:
    context: Context
    snapshot: SiteSnapshot
    version: m.ApiVersion
    ids: Mapping[str, str]
    """The path's parameters: `id`, and in 3.0.1's resources `ven`."""
    query: Mapping[str, Sequence[str]]
    """Keys that mean nothing here are ignored, since clients send those of other servers."""
    body: bytes = b""
    repairs: set[str] = field(default_factory=set)

    @property
    def site(self) -> Site:
        return self.snapshot.site

    async def read(self, kind: type[Stored], most_bytes: int | None = None) -> Stored:
        """Returns the body as an object. Raises JsonMessageError."""
        settings = self.context.settings
        program = self.context.programs.get(self.site.program)
        decode = partial(
            codec.decode,
            self.body,
            kind,
            self.version,
            zone=program.zone if program else None,
            strict=settings.strict,
            limits=codec.JsonLimits(max_bytes=most_bytes or settings.limits.inflated_bytes),
        )
        decoded = await self.compute(decode)
        self.repairs.update(decoded.repairs)
        return decoded.value

    async def compute(self, work: Callable[[], T]) -> T:
        """Runs work that grows with the body, off the event loop if that is large."""
        return await in_thread_if_large(len(self.body) // _BYTES_PER_ITEM, work)

    def stamped(self, given: Stored, kind: str, earlier: Stored | None = None) -> Stored:
        """Returns the object with what the VTN assigns. Its owner is the token's client, whatever it says."""
        now = self.context.clock.now()
        return replace(
            given,
            id=earlier.id if earlier else new_id(kind),
            created_date_time=earlier.created_date_time if earlier else now,
            modification_date_time=now,
            client_id=self.site.ven_id[:128],
        )

    def allows(self, key: str, value: str | None) -> bool:
        """Whether the query's filter on this key, if it has one, lets the value through."""
        return key not in self.query or value in self.query[key]

    def targets_any(self, names: Collection[str]) -> bool:
        """Whether the query asks for no target, or for any of these."""
        asked = self.query.get("targetValues" if self.version is m.ApiVersion.V3_0 else "targets")
        return not asked or any(name in names for each in asked for name in (each, *each.split(",")))

    def page(self, items: Sequence[T]) -> Sequence[T]:
        skip = self._number("skip", 0, _MOST_SKIPPED)
        return items[skip : skip + self._number("limit", PAGE, PAGE)]

    def reply(self, value: m.JsonValue, status: HTTPStatus = HTTPStatus.OK) -> RestReply:
        return RestReply(codec.encode(value, self.version), status)

    def reply_page(self, objects: Iterable[m.AddressableObject]) -> RestReply:
        """Returns a page of the objects, oldest first."""
        bodies = []
        for each in self.page(sorted(objects, key=lambda each: (each.created_date_time, each.id))):
            with suppress(m.JsonMessageError):  # It was made in the other version, and this one cannot say it.
                bodies.append(codec.encode(each, self.version))
        return RestReply(json_list(bodies))

    def pick(self, objects: Mapping[str, T], kind: str) -> T:
        """Returns the object that the path names. Another school's is as absent as one that never was."""
        if self.ids["id"] not in objects:
            raise not_found(kind, self.ids["id"])
        return objects[self.ids["id"]]

    def _number(self, key: str, default: int, most: int) -> int:
        if key not in self.query:
            return default
        given = self.query[key][-1]
        if not _WHOLE_NUMBER.fullmatch(given) or int(given) > most:
            raise HttpError(HTTPStatus.BAD_REQUEST, f"{key}: expected a whole number from 0 to {most}")
        return int(given)


RestHandler = Callable[[RestRequest], Awaitable[RestReply]]
"""Raises HttpError or JsonMessageError. It is run again after a Conflict."""

Routes = dict[str, dict[str, RestHandler]]
"""Handlers by path and method."""


def json_list(bodies: Iterable[bytes]) -> bytes:
    return b"[%s]" % b",".join(bodies)


def not_found(kind: str, object_id: str, advice: str = "") -> HttpError:
    return HttpError(HTTPStatus.NOT_FOUND, f"this client has no {kind} {object_id[:128]!r}{advice}")


async def forbidden(request: RestRequest) -> RestReply:
    raise HttpError(HTTPStatus.FORBIDDEN, "a VEN may only read programs and events")
