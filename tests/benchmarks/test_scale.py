"""The scale benchmark runs, and would notice a wrong reply. Its figures are not looked at."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil
import pytest

from benchmarks.scale import checks, release
from benchmarks.scale.figures import Figure
from broker.oadr2 import wire
from broker.simulator.events import shed_event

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


@pytest.fixture
def scratch(monkeypatch):
    """Every process of the run inherits it. pytest's own folder is too long a path for Redis's socket."""
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's CPU clocks")
@pytest.mark.parametrize(
    ("measure", "figures"),
    [
        ("mix", 3),
        ("cpu", 12),
        ("growth", 13),
        ("split", 24),
        ("event-day", 9),
        ("settlement", 3),
        ("cores", 1),
        ("openadr3", 7),
    ],
)
def test_measure_runs_at_a_tiny_size_and_leaves_nothing_behind(measure, figures, scratch):
    if measure in ("split", "settlement") and not release.archive():
        figures -= 1  # The ratio to the release's time.
    command = [sys.executable, "-m", "benchmarks.scale", measure, "--schools=10", "--days=14", "--rounds=1"]
    run = subprocess.run([*command, "--poll-every=2"], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    _, section, verdict = run.stdout.split("\n\n")
    assert len(section.splitlines()) == 2 + figures  # With its title, and what the host held back.
    assert verdict.startswith("Every reply was right")
    assert not list(scratch.glob("oadr-scale-*"))
    environments = (process.info["environ"] or {} for process in psutil.process_iter(["environ"]))
    assert not [each for each in environments if each.get("TMPDIR") == str(scratch)]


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
