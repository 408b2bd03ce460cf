"""Runs the trial on measured schools, and prints a row for each variant. OADR_REFERENCE_DIR holds the data."""

import argparse
import os
import re

from benchmarks.trial.period import Period, Played, Variant
from benchmarks.trial.scores import Scores, score, score_forecasts

_VARIANTS = ["10", "23", "115", "115-quick", "23-precool"]
_ALL_THEY_HAVE = 2.0
"""A target that no portfolio can reach, so that every school is asked for its limit throughout."""
_COLUMNS = (
    "Schools",
    "Last 30 min (bias)",
    "Hour (bias)",
    "Best fixed margin: last 30, hour",
    "Settlement",
    "Its bias",
    "Each school's",
    "Settled",
    "Jain",
    "Modifications",
    "Past a limit",
)
_FORECAST_COLUMNS = ("Schools", "Events", "Firm met", "Firm of delivered", "Expected (bias)", "First events: met, firm")


def variant_name(name: str) -> str:
    if not re.fullmatch(r"[1-9]\d*(-quick)?(-precool)?", name):
        raise argparse.ArgumentTypeError(f'"{name}" is not a variant; write it as 23, 115-quick or 23-precool')
    return name


def row(name: str, scores: Scores) -> str:
    delivery, fixed = scores.delivery, scores.fixed[scores.best_margin]
    cells = (
        name,
        f"{delivery.last_30:.1%} ({delivery.last_30_bias:+.1%})",
        f"{delivery.hour:.1%} ({delivery.hour_bias:+.1%})",
        f"{scores.best_margin:.0%}: {fixed.last_30:.1%}, {fixed.hour:.1%}",
        f"{scores.settlement:.1%}",
        f"{scores.settlement_bias:+.1%}",
        f"{scores.each_school:.1%}",
        f"{scores.share_settled:.1%}",
        f"{scores.jain:.3f}",
        f"{scores.modifications:.1f}",
        f"{scores.violations}",
    )
    return f"| {' | '.join(cells)} |"


def forecast_row(name: str, periods: list[list[Played]]) -> str:
    scores = score_forecasts([event for period in periods for event in period])
    first = score_forecasts([period[0] for period in periods])
    cells = (
        name,
        f"{scores.events}",
        f"{scores.met:.1%}",
        f"{scores.firm:.1%}",
        f"{scores.expected_error:.1%} ({scores.expected_bias:+.1%})",
        f"{first.met:.0%}, {first.firm:.0%}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("variants", nargs="*", type=variant_name, default=_VARIANTS, help="schools, and what differs")
    parser.add_argument("--periods", type=int, default=6, help="of eight events each")
    parser.add_argument("--seed", type=int, default=0, help="of the first period; tune on 100 and up only")
    parser.add_argument("--data", choices=["us", "uk"], default="us", help="whose measured load")
    parser.add_argument("--months", type=int, nargs="+", default=[5, 6], help="in which the events fall")
    parser.add_argument("--policy", default="taipower-schools", help='a file or a shipped name, with a "shed"')
    parser.add_argument("--target", type=float, default=0.6, help="as a part of the open schools' capacity")
    parser.add_argument("--history", type=int, default=120, help="days of readings before the first event")
    parser.add_argument("--step", type=int, choices=[5, 15, 30, 60], default=15, help="minutes between readings")
    parser.add_argument("--start-every", type=int, default=15, help="events start at multiples of these minutes")
    parser.add_argument("--forecast", action="store_true", help="ask each school for all it has; score the forecast")
    options = parser.parse_args()
    if "OADR_REFERENCE_DIR" not in os.environ:
        parser.error("set OADR_REFERENCE_DIR to the folder that holds meters/")

    columns = _FORECAST_COLUMNS if options.forecast else _COLUMNS
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    for name in options.variants:
        variant = Variant(
            schools=int(name.split("-")[0]),
            quick="quick" in name,
            pre_cooling="precool" in name,
            source=options.data,
            months=tuple(options.months),
            policy=options.policy,
            forecasts=options.forecast,
            target=_ALL_THEY_HAVE if options.forecast else options.target,
            history_days=options.history,
            reading_minutes=options.step,
            start_every_minutes=options.start_every,
        )
        seeds = range(options.seed, options.seed + options.periods)
        periods = [list(Period(variant, seed).play()) for seed in seeds]
        print(forecast_row(name, periods) if options.forecast else row(name, score(periods)), flush=True)


if __name__ == "__main__":
    main()
