"""The season replay, and the command that plots it."""

import numpy as np
import pytest

from broker.cli.commands.init import write_starter
from broker.cli.commands.simulate import simulate
from broker.errors import BrokerError
from broker.simulator.season import Scenario, Season, made_up_sites
from tests.support.policy import program, shipped


def first_event(rules, schools=60, **scenario):
    return next(Season(rules, made_up_sites(rules, schools, 0), Scenario(2026, **scenario)).replay())


def test_a_replay_is_seeded_and_the_loop_makes_up_for_the_schools_that_fail():
    replay, again = (first_event(shipped("taipower-schools")["shed"]) for _ in range(2))
    assert np.array_equal(replay.load_kw, again.load_kw)
    assert not replay.shed_kw[replay.conduct.silent].any()
    assert (replay.shed_kw <= replay.cooling_kw).all()
    assert replay.true_shed_kw == pytest.approx(replay.target_kw, rel=0.1)


def test_rotation_flattens_the_portfolios_curve():
    def swing_kw(**keys):
        replay = first_event(
            program(strategy="cycle", longest_event="PT2H", baseline={"days": 1}, **keys), 20, failing=0
        )
        return np.ptp((replay.natural_kw - replay.load_kw)[:, replay.during].sum(axis=0)[10:])

    assert swing_kw(rotate={"off_value": 0}) < swing_kw() / 3


def test_simulate_prints_each_event_and_writes_a_plot(tmp_path, capsys):
    simulate(sites=8, events=1, output=tmp_path / "season.png")
    assert (tmp_path / "season.png").read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out.count("2026-") == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"program": "nope"}, "shed, cycle"),
        ({"target": float("nan")}, "--target"),
        ({"failing": 2}, "--failing"),
        ({"readings": ["a.csv"]}, "--config"),
    ],
)
def test_simulate_refuses_bad_options(options, words):
    with pytest.raises(BrokerError, match=words):
        simulate(**options)


def test_simulate_tries_another_policy_on_the_settings_roster(tmp_path, capsys):
    policy = tmp_path / "trial.yaml"
    policy.write_text(
        "timezone: Asia/Taipei\nprograms: [{id: shed, strategy: split, value_means: reduction, months: [4]}]"
    )
    config = write_starter(tmp_path / "broker", key_type="ecc")
    simulate(policy=str(policy), config=config, events=1, output=tmp_path / "season.png")
    day, _, schools, target_kw, *_ = capsys.readouterr().out.splitlines()[1].split()
    assert (day[:7], schools, target_kw) == ("2026-04", "3", "1,200")


def test_simulate_replays_on_measured_load_and_leaves_out_schools_that_have_none(tmp_path, capsys):
    config, readings = write_starter(tmp_path / "broker", key_type="ecc"), tmp_path / "readings.csv"
    hours = np.arange("2025-04-21", "2025-05-10", dtype="datetime64[h]")
    busiest = hours.astype("datetime64[D]") == np.datetime64("2025-05-07")
    rows = (f"S001,{hour}:00+08:00,{1100 if busy else 1000}" for hour, busy in zip(hours, busiest, strict=True))
    readings.write_text("\n".join(["site_id,start,kwh", *rows]))
    simulate(config=config, readings=[readings], events=1, failing=0, output=tmp_path / "season.png")
    printed = capsys.readouterr()
    day, _, schools, *amounts_kw, _ = printed.out.splitlines()[1].split()
    assert (day, schools) == ("2025-05-07", "1")
    assert float(amounts_kw[1]) == pytest.approx(float(amounts_kw[0]), rel=0.1)
    assert "no readings: 2" in printed.err
