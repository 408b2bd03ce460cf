"""Answers the utility's events. OpenADR 3 has no opt message, so an answer is a report that the programme names."""

import logging

from broker import metrics
from broker.context import Context
from broker.i18n import Text
from broker.oadr3.mapping.utility_report import write_answer
from broker.oadr3.upstream.client import RestClient
from broker.oadr3.upstream.events import EventTracker, KnownEvent
from broker.services.utility import responses
from broker.services.utility.errors import RemoteError, UtilityError
from broker.services.utility.link_health import LinkHealth
from broker.store.records.utility import Operation, PendingResponse, SentAnswer

log = logging.getLogger(__name__)


class AnswerSender:
    def __init__(
        self, context: Context, client: RestClient, tracker: EventTracker, health: LinkHealth, ven_name: str
    ) -> None:
        self._context = context
        self._client = client
        self._tracker = tracker
        self._health = health
        self._ven_name = ven_name

    async def send_due(self) -> None:
        """Answers each modification once, and again if the decision changes. One that fails holds up no other."""
        store = self._context.store
        due = await responses.due_responses(self._context)
        answered = await store.utility.answered.many(list(due))
        done: dict[str, PendingResponse] = {}
        failure = None
        for event_id, response in due.items():
            answer = SentAnswer(response.modification_number, response.opt_in)
            if not (known := self._tracker.known.get(event_id)):
                continue
            if answered.get(event_id) != answer:
                try:
                    await self._answer(event_id, known, response)
                except UtilityError as error:
                    failure = error
                    continue
                async with store.transaction() as tx:
                    store.utility.answered.put(tx, event_id, answer)
            done[event_id] = response
        if failure:
            await self._health.failed(Operation.ANSWERS, failure.text, failure.retry_after_s)
        else:
            await self._health.idle(Operation.ANSWERS)
        if done:
            await responses.mark_sent(self._context, done)

    async def _answer(self, event_id: str, known: KnownEvent, response: PendingResponse) -> None:
        payload_type = known.program.openadr3.utility.acknowledgement if known.program else None
        if known.event and payload_type:
            try:
                if report := write_answer(known.event, payload_type, response.opt_in, self._ven_name):
                    await self._client.write("POST", "/reports", report)
                    await self._health.succeeded(Operation.ANSWERS)
                    return
            except RemoteError as error:
                await self._health.refused(Operation.ANSWERS, error.text)
        if not response.opt_in:
            metrics.UNSENT_REFUSALS.inc()
            text = Text("openadr3.unsent_refusal", event=event_id, reason=response.reason)
            log.error("a refusal cannot reach the utility", extra={"event_id": event_id, "error": response.reason})
            await self._health.refused(Operation.ANSWERS, text, about=event_id)
