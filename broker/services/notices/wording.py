"""Words what notices about an event share: its programme, its times, and the mark of a drill."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from broker.i18n import NO_TEXT, Language, Text
from broker.policy.notices import NoticeKind
from broker.policy.programs.program import Program
from broker.policy.timeline import OPEN_END
from broker.services.notices.posting import Draft
from broker.store.records.events import EventRecord


@dataclass(frozen=True, slots=True)
class EventWording:
    record: EventRecord
    program: Program
    public_url: str | None

    @property
    def program_name(self) -> Text:
        return program_name(self.program)

    def when(self, start: datetime, end: datetime) -> Text:
        """Returns a date and times, in the programme's zone."""
        first = start.astimezone(self.program.zone)
        if end >= OPEN_END:
            return Text("notice.until_further_notice", start=f"{first:%Y-%m-%d %H:%M}")
        last = end.astimezone(self.program.zone)
        until = f"{last:%H:%M}" if last.date() == first.date() else f"{last:%Y-%m-%d %H:%M}"
        return Text.of(f"{first:%Y-%m-%d %H:%M}–{until}")

    def draft(self, kind: NoticeKind, subject: Text, *paragraphs: Text, expires_at: datetime) -> Draft:
        """Every notice of an event is made here, so that none of a drill can pass for real."""
        is_drill = self.record.event.test
        return Draft(
            kind,
            Text("notice.drill_subject", subject=subject) if is_drill else subject,
            (Text("notice.drill") if is_drill else NO_TEXT, *paragraphs),
            expires_at,
            self.record.key,
        )


def program_name(program: Program) -> Text:
    return policy_words(program.name or {"en": program.id})


def policy_words(written: Mapping[Language, str]) -> Text:
    """Returns words that the policy gives in one language or in both."""
    english = written.get("en") or written["zh-TW"]
    return Text.translated(english, {"zh-TW": written.get("zh-TW", english)})


def amount(value: float) -> str:
    """Returns kW or kWh to a tenth, without a needless decimal."""
    return f"{round(value, 1) + 0.0:,.1f}".removesuffix(".0")


def lines(*each: Text) -> Text:
    return Text("input.lines", lines=[line for line in each if line])


def school_link(public_url: str | None) -> Text:
    return Text("notice.school_page", url=f"{public_url}/school/") if public_url else NO_TEXT


def console_link(public_url: str | None, place: str) -> Text:
    return Text.of(f"{public_url}/#/{place}") if public_url else NO_TEXT
