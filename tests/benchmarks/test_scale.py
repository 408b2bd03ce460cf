"""The scale benchmark runs, and would notice a wrong reply. Its figures are not looked at."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks.scale import checks
from benchmarks.scale.figures import Figure
from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.scale import tiny_run

START = datetime(2026, 6, 1, 5, tzinfo=UTC)
EVENT = shed_event(START, 50, target=wire.Target(ven_ids=("VEN_1",)))
REFUSAL = wire.EiResponse(463, "not registered", "request-1")
CHECKS = {
    "idle": lambda reply: checks.idle(reply, "VEN_1"),
    "stored": lambda reply: checks.stored(reply, "VEN_1", "request-1"),
    "dispatched": lambda reply: checks.near(checks.share_kw(checks.dispatched(reply, "VEN_1", START)), 50, "share"),
}


def distribution(*events, response=None):
    return wire.DistributeEvent("request-1", "VTN", events, response or wire.ok())


def test_a_measure_runs_at_a_tiny_size_and_leaves_nothing_behind():
    """The quickest that serves a broker. `pytest benchmarks` runs the others."""
    assert len(tiny_run("cores")) == 1


@pytest.mark.parametrize(
    ("check", "right", "wrong"),
    [
        ("idle", wire.Response(wire.ok(), "VEN_1"), [wire.Response(wire.ok(), "VEN_2"), distribution(EVENT)]),
        ("idle", wire.Response(wire.ok(), "VEN_1"), [wire.Response(REFUSAL, "VEN_1")]),
        (
            "stored",
            wire.UpdatedReport(wire.ok("request-1")),
            [wire.UpdatedReport(wire.ok("request-2")), wire.UpdatedReport(REFUSAL)],
        ),
        (
            "dispatched",
            distribution(EVENT),
            [
                wire.Response(wire.ok(), "VEN_1"),
                distribution(),
                distribution(EVENT, EVENT),
                distribution(EVENT, response=REFUSAL),
                distribution(replace(EVENT, status=wire.EventStatus.CANCELLED)),
                distribution(replace(EVENT, start=START + timedelta(hours=1))),
                distribution(replace(EVENT, target=wire.Target(ven_ids=("VEN_1", "VEN_2")))),
                distribution(shed_event(START, 51, target=EVENT.target)),
            ],
        ),
    ],
)
def test_wrong_reply_fails_its_check(check, right, wrong):
    CHECKS[check](wire.encode(right))
    for reply in (b"", b"<html/>", *map(wire.encode, wrong)):
        with pytest.raises(checks.Wrong):
            CHECKS[check](reply)


def test_figure_is_judged_by_the_median_of_its_rounds():
    assert "MISSED" in str(Figure("a ratio", [0.1, 0.6, 0.7], "×", most=0.5))
    assert "met" in str(Figure("a ratio", [0.4, 0.5, 9], "×", most=0.5))
