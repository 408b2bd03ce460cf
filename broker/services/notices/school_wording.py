"""Words what a school is told about an event."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from broker.i18n import NO_TEXT, Text
from broker.policy.capabilities import capabilities_of
from broker.policy.dispatching.dispatch import Dispatch, Reason
from broker.policy.event import Meaning, meaning_of
from broker.policy.notices import COMPLETE, NoticeKind, schedule_of
from broker.policy.settlement.delivery import Row
from broker.policy.site import Site
from broker.policy.timeline import DAY, OPEN_END, Span, Window, clip
from broker.services.notices.posting import Draft
from broker.services.notices.wording import EventWording, amount, lines, policy_words, school_link

_RESULT_STALE_AFTER = 7 * DAY


class Instruction(NamedTuple):
    window: Window
    text: Text


def call(
    words: EventWording, kind: NoticeKind, site: Site, dispatch: Dispatch, known: Sequence[Span], now: datetime
) -> Draft:
    """Words a call, or a change to one. Each says all that now holds, so that no earlier mail is needed."""
    schedule, window = clip(schedule_of(dispatch), now, OPEN_END), dispatch.window
    school, program, when = site.name, words.program_name, words.when(window.start, window.end)
    if kind is NoticeKind.MOVED:
        subject = Text("notice.moved_subject", school=school, when=when)
        before = words.when(known[0].start, known[-1].end)
        opening = Text("notice.moved", school=school, program=program, when=when, before=before)
    elif kind is NoticeKind.CHANGED:
        subject = Text("notice.changed_subject", school=school, when=when)
        opening = Text("notice.changed", school=school, program=program, when=when)
    else:
        subject = Text("notice.called_subject", school=school, when=when)
        opening = Text("notice.called", school=school, program=program, when=when)
    to_do = lines(
        *(
            Text("notice.step", when=words.when(each.window.start, each.window.end), do=each.text)
            for each in instructions(words, schedule)
        ),
        Text("notice.zone", zone=words.program.timezone),
    )
    who = Text("notice.automated") if capabilities_of(site).automated else Text("notice.by_hand")
    return words.draft(kind, subject, opening, to_do, who, school_link(words.public_url), expires_at=window.end)


def release(words: EventWording, site: Site, dispatch: Dispatch, known: Sequence[Span]) -> Draft:
    when = words.when(known[0].start, known[-1].end)
    cause = Text("notice.not_needed") if dispatch.reason is Reason.NOT_NEEDED else dispatch.reason.text
    return words.draft(
        NoticeKind.RELEASED,
        Text("notice.released_subject", school=site.name, when=when),
        Text("notice.released", school=site.name, program=words.program_name, when=when),
        Text("notice.reason", reason=cause),
        school_link(words.public_url),
        expires_at=known[-1].end,
    )


def result(words: EventWording, kind: NoticeKind, site: Site, row: Row, now: datetime) -> Draft:
    window = row.window or words.record.event.window
    school, program, when = site.name, words.program_name, words.when(window.start, window.end)
    if kind is NoticeKind.NO_READINGS:
        subject = Text("notice.no_readings_subject", school=school, when=when)
        paragraphs = [Text("notice.no_readings", school=school, program=program, when=when)]
    else:
        subject = Text("notice.result_subject", school=school, when=when)
        is_partial = (row.coverage or 0) < COMPLETE
        paragraphs = [
            Text("notice.result", school=school, program=program, when=when),
            _figures(row, words.program.currency),
            Text("notice.partial", coverage=row.coverage or 0) if is_partial else NO_TEXT,
            Text("notice.provisional"),
        ]
    link = school_link(words.public_url)
    return words.draft(kind, subject, *paragraphs, link, expires_at=now + _RESULT_STALE_AFTER)


def _figures(row: Row, currency: str | None) -> Text:
    payment = f"{row.payment or 0:,.2f} {currency or ''}".rstrip()
    return lines(
        NO_TEXT if row.asked_kwh is None else Text("notice.asked", kwh=amount(row.asked_kwh)),
        NO_TEXT if row.baseline_kwh is None else Text("notice.baseline", kwh=amount(row.baseline_kwh)),
        NO_TEXT if row.measured_kwh is None else Text("notice.measured", kwh=amount(row.measured_kwh)),
        NO_TEXT if row.delivered_kwh is None else Text("notice.delivered", kwh=amount(row.delivered_kwh)),
        Text("notice.payment", payment=payment) if row.payment else NO_TEXT,
    )


def instructions(words: EventWording, schedule: Sequence[Span]) -> list[Instruction]:
    """Returns what a person is to do, and when."""
    program = words.program
    is_worded = program.rotate or all(span.value in program.instructions for span in schedule)
    if program.strategy != "cycle" or is_worded:
        return [Instruction(Window(span.start, span.end), _step(words, span.value)) for span in schedule]
    # The policy does not say which value is fan only. A guess could stop the cooling at the wrong times.
    switches = [later.start.astimezone(program.zone) for span, later in pairwise(schedule) if later.value != span.value]
    text = Text("notice.cycle_at", times=[f"{at:%H:%M}" for at in switches]) if switches else Text("notice.cycle")
    return [Instruction(Window(schedule[0].start, schedule[-1].end), text)]


def _step(words: EventWording, value: float) -> Text:
    """Returns what one value of the signal asks a person to do."""
    program, event = words.program, words.record.event
    meaning = meaning_of(program, event.signal_type)
    if meaning is Meaning.CEILING:
        return Text("notice.keep_below", kw=amount(value))
    if meaning is not Meaning.INSTRUCTION:
        if not value:
            return Text("notice.as_usual")
        if meaning is Meaning.CHANGE and value > 0:
            return Text("notice.raise_by", kw=amount(value))
        return Text("notice.reduce_by", kw=amount(abs(value)))
    is_own_signal = not program.signal or program.signal.type == event.signal_type
    if is_own_signal and value in program.instructions:
        return policy_words(program.instructions[value])
    if program.rotate:
        return Text("notice.fan_only") if value == program.rotate.off_value else Text("notice.as_usual")
    signal = program.signal if is_own_signal else None
    if signal and signal.unit in ("°C", "°F"):
        return Text("notice.set_temperature", temperature=signal.shown(value))
    return Text("notice.signal_value", value=signal.shown(value) if signal else f"{value:.12g}")
