"""The utility's side of a report request."""

from datetime import timedelta

from broker.oadr2 import wire
from tests.support.rig import QUARTER, eventually

ZERO = timedelta(0)


async def report_all(rig, schools, start, *kwh):
    """Each school reports the same values, and the clock moves to their end if it is behind."""
    rig.advance_to(max(rig.clock.now(), rig.at(start) + len(kwh) * QUARTER))
    for school in schools:
        await school.report(rig.at(start), QUARTER, *kwh)


async def rolled_up(rig):
    async def idle():
        return not any(task.kind == "roll-up" for task in await rig.store.work.overdue(rig.clock.now()))

    await eventually(idle)


def reports_for(rig, request):
    return [report for report in rig.utility.reports if report.report_request_id == request.report_request_id]


async def reports(rig, request, count):
    """Waits for that many."""
    await eventually(lambda: len(reports_for(rig, request)) >= count)
    return reports_for(rig, request)


async def quiet(rig):
    """Returns once the broker has sent all that was due."""

    async def nothing_due():
        _, wakeup = await rig.store.reports.next_wakeup()
        return wakeup and not wakeup.real_at and not (wakeup.at and wakeup.at <= rig.clock.now().timestamp())

    await rolled_up(rig)
    await eventually(nothing_due)


def values(report):
    return [reading.value for interval in report.intervals for reading in interval.readings]


def created(rig):
    return rig.utility.received_of(wire.CreatedReport)[-1]


async def cancel(rig, *request_ids, follow=False):
    count = len(rig.utility.received_of(wire.CanceledReport))
    rig.utility.queue(wire.CancelReport("cancel-1", request_ids, follow, rig.utility.ven_id))
    return (await eventually(lambda: rig.utility.received_of(wire.CanceledReport)[count:]))[0]
