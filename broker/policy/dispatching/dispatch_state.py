"""The life of a dispatch, as its site sees it.

The state is not stored: `state_of` reads it from the dispatch, the answer and the time. So a modification or a
cancellation, which the policy makes, and the passing of time need no transition. `LIFE` has those that a site causes.
"""

from datetime import datetime, timedelta
from enum import Enum, auto
from typing import NamedTuple

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.timeline import ZERO


class DispatchState(Enum):
    UNANSWERED = auto()
    """New or modified."""
    ANSWERED = auto()
    CANCELLED = auto()
    """Cancelled, and the site has yet to confirm that."""
    RELEASED = auto()
    """Cancelled, and either confirmed or past its end."""
    CUT_SHORT = auto()
    """Over, but the site has missed a modification and may be keeping to a later end."""
    OVER = auto()


class DispatchStage(NamedTuple):
    listed: bool
    """The site is shown it."""
    awaits_answer: bool
    """It is repeated until the site answers."""
    once_sent: DispatchState
    once_answered: DispatchState


UNANSWERED, ANSWERED, CANCELLED, RELEASED, CUT_SHORT, OVER = DispatchState

# OpenADR 2.0b rules 36, 50, 52 and 66.
# fmt: off
LIFE: dict[DispatchState, DispatchStage] = {
    #                 listed  awaits_answer  once_sent   once_answered
    UNANSWERED: DispatchStage(True,   True,          UNANSWERED, ANSWERED),
    ANSWERED:   DispatchStage(True,   False,         ANSWERED,   ANSWERED),
    CANCELLED:  DispatchStage(True,   True,          CANCELLED,  RELEASED),
    RELEASED:   DispatchStage(False,  False,         RELEASED,   RELEASED),
    CUT_SHORT:  DispatchStage(True,   False,         OVER,       OVER),
    OVER:       DispatchStage(False,  False,         OVER,       OVER),
}
# fmt: on


def state_of(
    dispatch: Dispatch, answer: Answer | None, now: datetime, *, start_after: timedelta, end_known: bool
) -> DispatchState:
    """Returns the state at `now`. `end_known` says that the site has learnt of its cancellation or early end.

    A dispatch is over only when a site that delayed its start by all of `start_after` has finished too.
    """
    over = end_known or now - max(start_after, ZERO) >= dispatch.window.end
    if dispatch.cancelled:
        return RELEASED if over else CANCELLED
    answered = answer is not None and answer.modification == dispatch.modification
    if not over:
        return ANSWERED if answered else UNANSWERED
    return CUT_SHORT if dispatch.modification and not answered and not end_known else OVER
