"""Turns the page's templates into responses, in the reader's language."""

from datetime import datetime, time, tzinfo
from pathlib import Path
from typing import Any

import jinja2
from jinja2.runtime import Context as TemplateContext
from markupsafe import Markup

from broker.i18n import Text
from broker.policy.timeline import SECOND, Window
from broker.services.notices.school_wording import instructions
from broker.services.notices.wording import amount
from broker.services.school_page.events import modification_of


def when(window: Window, zone: tzinfo) -> Text:
    """Returns a span of time as a person says it. Whole days are given without their times."""
    start = window.start.astimezone(zone)
    if window.open_ended:
        return Text("school.from_on", day=_day(start), time=f"{start:%H:%M}")
    end = window.end.astimezone(zone)
    first_day, last_day = _day(start), _day(max(end - SECOND, start))
    if start.time() == end.time() == time():
        return first_day if first_day == last_day else Text("school.days", first=first_day, last=last_day)
    if first_day == last_day:
        return Text("school.day_times", day=first_day, times=times(window, zone))
    first = Text("school.day_times", day=first_day, times=f"{start:%H:%M}")
    until = Text("school.day_times", day=_day(end), times=f"{end:%H:%M}")
    return Text("school.days", first=first, last=until)


def hours(value: float) -> str:
    return f"{round(value, 2):,g}"


def times(window: Window, zone: tzinfo) -> str:
    until = "" if window.open_ended else f"{window.end.astimezone(zone):%H:%M}"
    return f"{window.start.astimezone(zone):%H:%M}–{until}"


_WEEKDAYS = (
    Text("school.monday"),
    Text("school.tuesday"),
    Text("school.wednesday"),
    Text("school.thursday"),
    Text("school.friday"),
    Text("school.saturday"),
    Text("school.sunday"),
)


def _day(local: datetime) -> Text:
    return Text("school.day", date=str(local.date()), weekday=_WEEKDAYS[local.weekday()])


@jinja2.pass_context
def _dated(context: TemplateContext, window: Window, zone: tzinfo) -> Markup:
    """Returns `when`, marked up so that no line breaks within a date or a pair of times."""
    words = when(window, zone).render(context["language"]).split()
    return Markup(" ").join(Markup('<span class="word">{}</span>').format(word) for word in words)


@jinja2.pass_context
def _translated(context: TemplateContext, value: Any) -> Any:
    return value.render(context["language"]) if isinstance(value, Text) else value


TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    finalize=_translated,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
TEMPLATES.globals.update(
    Text=Text,
    amount=amount,
    hours=hours,
    dated=_dated,
    times=times,
    instructions=instructions,
    modification_of=modification_of,
)
