"""What a school changes on its page. Each change is audited, and leads back to the home page."""

from datetime import date

from starlette.responses import Response

from broker.errors import BrokerError
from broker.i18n import Text
from broker.ops.school.page_request import PageRequest
from broker.ops.school.rendering import when
from broker.policy.programs.dates import parse_date
from broker.policy.site import Site
from broker.services.opts import DuplicateOptOut, OptLimitReached
from broker.services.school_page import days_off, events


async def leave(request: PageRequest, site: Site) -> Response:
    event = await events.find(request.context, site, request.form.get("event", ""))
    audit = request.entry("dispatch.decline", site, when(event.window, event.current.program.zone))
    await events.leave(request.context, site, event, audit)
    return request.redirect(done="left")


async def accept(request: PageRequest, site: Site) -> Response:
    event = await events.find(request.context, site, request.form.get("event", ""))
    audit = request.entry("dispatch.accept", site, when(event.window, event.current.program.zone))
    await events.accept(request.context, event, request.form.get("modification", ""), audit)
    return request.redirect(done="accepted")


async def book_days_off(request: PageRequest, site: Site) -> Response:
    context, program = request.context, request.program_of(site)
    first_day = _day(request.form.get("first_day", ""))
    last_day = _day(request.form["last_day"]) if "last_day" in request.form else first_day
    window = days_off.window_of_days(context, program, first_day, last_day)
    try:
        async with context.store.transaction() as tx:
            await days_off.book(context, tx, site, window)
            context.store.audit.record(tx, request.entry("opt_out.record", site, when(window, program.zone)))
    except DuplicateOptOut:
        pass  # The button was pressed twice.
    except OptLimitReached:
        raise BrokerError(Text("school.too_many_days_off")) from None
    return request.redirect(done="booked")


async def withdraw_days_off(request: PageRequest, site: Site) -> Response:
    context, zone = request.context, request.program_of(site).zone
    async with context.store.transaction() as tx:
        window = await days_off.withdraw(context, tx, site, request.form.get("opt_id", ""))
        context.store.audit.record(tx, request.entry("opt_out.withdraw", site, when(window, zone)))
    return request.redirect(done="withdrawn")


def _day(written: str) -> date:
    try:
        return parse_date(written)
    except ValueError:
        raise BrokerError(Text("school.not_a_date")) from None
