from datetime import UTC, datetime, timedelta

import pytest
from msgspec import structs

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.dispatching.dispatch_state import LIFE, DispatchState, state_of
from broker.policy.timeline import Step

START = datetime(2027, 6, 15, 2, tzinfo=UTC)
HOUR = timedelta(hours=1)
NEW = Dispatch("S001", 1, 0, 0, START, (Step(HOUR, 100),), START - HOUR, START - HOUR)
MODIFIED = structs.replace(NEW, modification=1)
CANCELLED = structs.replace(MODIFIED, cancelled=True)


@pytest.mark.parametrize(
    ("dispatch", "answered", "hours", "delay_hours", "end_known", "expected"),
    [
        (NEW, None, 0, 0, False, "UNANSWERED"),
        (NEW, 0, 0, 0, False, "ANSWERED"),
        (MODIFIED, 0, 0, 0, False, "UNANSWERED"),
        (NEW, None, 1, 0, False, "OVER"),
        (NEW, 0, 1, 1, False, "ANSWERED"),
        (NEW, 0, 2, 1, False, "OVER"),
        (MODIFIED, 0, 1, 0, False, "CUT_SHORT"),
        (MODIFIED, 0, 1, 0, True, "OVER"),
        (MODIFIED, 1, 1, 0, False, "OVER"),
        (CANCELLED, 0, 0, 0, False, "CANCELLED"),
        (CANCELLED, 0, 0, 0, True, "RELEASED"),
        (CANCELLED, 0, 1, 0, False, "RELEASED"),
    ],
)
def test_state_follows_from_the_dispatch_the_answer_and_the_time(
    dispatch, answered, hours, delay_hours, end_known, expected
):
    answer = None if answered is None else Answer(1, answered, True, START)
    state = state_of(dispatch, answer, START + hours * HOUR, start_after=delay_hours * HOUR, end_known=end_known)
    assert state.name == expected


@pytest.mark.parametrize("state", DispatchState)
def test_only_what_is_listed_awaits_an_answer_and_one_answer_ends_the_wait(state):
    stage = LIFE[state]
    assert stage.listed or not stage.awaits_answer
    assert not LIFE[stage.once_answered].awaits_answer
