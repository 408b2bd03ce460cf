"""A peer's raw messages, as text."""

from collections.abc import Sequence
from datetime import datetime

from broker.ops.api.context import ApiContext
from broker.ops.api.models import ApiModel, Paging, ResultPage
from broker.ops.language import LocalizedText


class Message(ApiModel):
    at: datetime
    kind: str
    received: str
    sent: str
    repairs: Sequence[str]
    error: str
    error_text: LocalizedText


async def messages_of(api: ApiContext, peer: str, paging: Paging) -> ResultPage[Message]:
    """Newest first. A byte that is not UTF-8 is shown by its number."""
    exchanges = await api.store.journal.of(peer)
    shown = [
        Message(
            at=each.at,
            kind=each.kind,
            received=each.received.decode(errors="backslashreplace"),
            sent=each.sent.decode(errors="backslashreplace"),
            repairs=each.repairs,
            error=each.error,
            error_text=LocalizedText.of(each.error_text or each.error),
        )
        for each in paging.cut(exchanges)
    ]
    return paging.page(shown, len(exchanges))
