"""Sends the reports that the utility's events ask for."""

import contextlib
from collections.abc import MutableMapping

from broker.context import Context
from broker.oadr3 import messages as m
from broker.oadr3.mapping.utility_report import write_report
from broker.oadr3.upstream.client import RestClient
from broker.oadr3.upstream.events import EventTracker
from broker.services.reporting.drafts import ReportDraft
from broker.services.reporting.rounds import ReportRound
from broker.services.utility.errors import RemoteError, UtilityError
from broker.store.records.reports import ReportProgress


class RestReportRound(ReportRound):
    def __init__(
        self,
        context: Context,
        client: RestClient,
        tracker: EventTracker,
        ven_name: str,
        report_ids: MutableMapping[str, str],
    ) -> None:
        """`report_ids` outlasts the round. It holds the utility's ID of each report, by the report's name."""
        super().__init__(context)
        self._client = client
        self._tracker = tracker
        self._ven_name = ven_name
        self._report_ids = report_ids

    async def prepare(self) -> list[str]:
        """Returns the requests that must wait, because this leader has yet to read their events."""
        return [name for name in await self.context.store.reports.requests.all() if not self._tracker.request(name)]

    async def send(self, progress: ReportProgress, draft: ReportDraft) -> ReportProgress | None:
        request = self._tracker.request(progress.subscription.id)
        if not request or not draft.content:
            return None
        try:
            await self._deliver(write_report(request, draft.content, self._ven_name))
        except RemoteError as error:
            self.note_failure(error)
            return await self.skip(progress, draft.after)
        except UtilityError as error:
            return await self.retry(progress, error, error.retry_after_s)
        return await self.sent(progress, draft)

    async def _deliver(self, report: m.ReportObject) -> None:
        """Posts a report, or replaces the one that it corrects. If that has gone or is locked, it is posted anew."""
        name = f"{report.event_id}/{report.report_name}"
        if report_id := self._report_ids.get(name):
            with contextlib.suppress(RemoteError):
                await self._client.write("PUT", f"/reports/{report_id}", report, routine=True)
                return
        if report_id := await self._client.write("POST", "/reports", report, routine=True):
            self._report_ids[name] = report_id
