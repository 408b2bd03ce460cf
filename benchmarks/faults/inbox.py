"""The schools' mail server."""

import re
from datetime import datetime, tzinfo
from typing import Any

from benchmarks.faults.ledger import Notice
from tests.support.mail import Mailbox

_KINDS = {"event,": "call", "moved to": "call", "released from": "release", "your result": "result"}
_SUBJECT = re.compile(rf"(?P<words>{'|'.join(_KINDS)})\D*(?P<start>\d{{4}}-\d\d-\d\d \d\d:\d\d)")


class Inbox(Mailbox):
    def __init__(self, zone: tzinfo) -> None:
        super().__init__()
        self.notices: list[Notice] = []
        """Those about events, in the order that they came."""
        self._zone, self._seen_ids = zone, set[str]()

    async def handle_DATA(self, *exchange: Any) -> str:
        reply = await super().handle_DATA(*exchange)
        mail = self.mails.pop()
        message_id = str(mail.headers["Message-ID"])
        if message_id not in self._seen_ids and (found := _SUBJECT.search(mail.subject)):
            start = datetime.fromisoformat(found["start"]).replace(tzinfo=self._zone)
            self.notices.append(
                Notice(mail.recipients[0].partition("@")[0], _KINDS[found["words"]], start, mail.subject)
            )
        self._seen_ids.add(message_id)
        return reply
