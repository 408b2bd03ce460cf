"""Puts the exchanges with the utility in the journal and the metrics, without any secret."""

import contextlib
import zlib
from collections import deque
from collections.abc import Collection
from urllib.parse import quote_plus

from cachetools import LRUCache

from broker import metrics
from broker.context import Context
from broker.i18n import Text
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.store.records.journal import UTILITY, Exchange
from broker.transport.exchange import TransportError

_LONGEST_QUOTE = 300


class ExchangeLog:
    def __init__(self, context: Context, secret: str) -> None:
        self._context = context
        self._secrets = (secret, quote_plus(secret))
        self._tokens: deque[str] = deque(maxlen=2)
        self._checksums: LRUCache[str, int] = LRUCache(1024)

    def hide(self, token: str) -> None:
        self._tokens.append(token)

    def note(
        self,
        name: str,
        received: bytes = b"",
        sent: bytes = b"",
        *,
        repairs: Collection[str] = (),
        error: str = "",
        routine: bool = False,
    ) -> None:
        for repair in repairs:
            metrics.REPAIRS.labels("upstream", repair).inc()
        received = self._redacted(received.decode(errors="surrogateescape")).encode(errors="surrogateescape")
        names = tuple(sorted(map(str, repairs)))
        exchange = Exchange(self._context.clock.now(), name, received, sent, names, self._redacted(error))
        self._context.store.journal.note(UTILITY, exchange, routine)

    def note_if_changed(self, name: str, received: bytes, *, repairs: Collection[str] = (), error: str = "") -> None:
        """Leaves out an answer that is the same as the last to this request, as most of a poll's are."""
        before, self._checksums[name] = self._checksums.get(name), zlib.crc32(received + error.encode())
        if before != self._checksums[name]:
            self.note(name, received, repairs=repairs, error=error)

    def explain(self, method: str, error: TransportError) -> Text:
        """Returns why a request failed, with the utility's own words if it gave any."""
        words: list[str | None] = []
        with contextlib.suppress(m.JsonMessageError):
            problem = codec.decode(error.body, m.ProblemReply, m.ApiVersion.V3_1).value
            words.append(problem.detail or problem.title)
        with contextlib.suppress(m.JsonMessageError):
            refusal = codec.decode(error.body, m.TokenErrorReply, m.ApiVersion.V3_1).value
            words += [refusal.error, refusal.error_description]
        cause = self._redacted(error.text)
        if said := self._redacted(": ".join(filter(None, words)))[:_LONGEST_QUOTE]:
            return Text("openadr3.request_refused", method=method, cause=cause, words=said)
        return Text("openadr3.request_failed", method=method, cause=cause)

    def _redacted(self, text: str) -> str:
        """A server may quote the credentials that it refuses."""
        for hidden in (*self._secrets, *self._tokens):
            if hidden in text:  # Otherwise a `Text` keeps its code.
                text = text.replace(hidden, "[hidden]")
        return text
