from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from broker.policy.notices import NoticeKind, news, result_news
from broker.policy.timeline import OPEN_END, Span

NOON = datetime(2027, 6, 15, 12, tzinfo=UTC)


def schedule(start, end, kw=100):
    return [Span(NOON + timedelta(minutes=start), NOON + timedelta(minutes=end) if end else OPEN_END, kw)]


@pytest.mark.parametrize(
    ("known", "asked", "to_controller", "to_person"),
    [
        ([], schedule(10, 70), "called", "called"),
        ([], schedule(-70, -10), None, None),
        (schedule(10, 70), schedule(10, 70), None, None),
        (schedule(10, 70), schedule(10, 70, 120), None, "changed"),
        (schedule(10, 70), schedule(20, 70), "moved", "moved"),
        (schedule(-30, 30), schedule(-30, 60), "moved", "moved"),
        (schedule(-30, 30), schedule(-5, 30), None, None),
        (schedule(-30, 30), [], "released", "released"),
        (schedule(-30, None), [], "released", "released"),
        (schedule(-30, 30), schedule(-30, -1), "released", "released"),
        (schedule(-70, -10), [], None, None),
    ],
)
def test_only_a_change_of_what_lies_ahead_is_news(known, asked, to_controller, to_person):
    assert news(known, asked, NOON, automated=True) == to_controller
    assert news(known, asked, NOON, automated=False) == to_person


@pytest.mark.parametrize(
    ("last", "hours", "delivered_kwh", "coverage", "minutes", "expected"),
    [
        ("called", 1, 90, 1, 5, "result"),
        ("called", 1, 70, 0.75, 5, None),
        ("called", 1, 70, 0.75, 60, "result"),
        ("called", 1, None, 0, 5, None),
        ("called", 1, None, 0, 60, "no_readings"),
        ("no_readings", 1, None, 0, 600, None),
        ("no_readings", 1, 90, 1, 600, "result"),
        ("result", 1, 95, 1, 600, None),
        ("released", 0, None, None, 600, None),
    ],
)
def test_a_result_waits_for_readings_and_is_sent_once(last, hours, delivered_kwh, coverage, minutes, expected):
    row = SimpleNamespace(hours=hours, delivered_kwh=delivered_kwh, coverage=coverage)
    assert result_news(NoticeKind(last), row, timedelta(minutes=minutes)) == expected
