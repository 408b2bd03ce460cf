"""Draws a backtest: for each programme, every method's miss in each event."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from broker.engine.backtest import Backtest
from broker.policy.metering.event_load import ratio

_COLOURS = {"learned": "#0072b2", "day_matching": "#e69f00", "day_matching_adjusted": "#868e96"}


def plot_backtests(backtests: Sequence[Backtest], path: Path) -> None:
    """The file's suffix picks the format."""
    figure = Figure(figsize=(11, 3.6 * len(backtests) + 0.4), layout="constrained")
    for panel, backtest in zip(figure.subplots(len(backtests), squeeze=False).ravel(), backtests, strict=True):
        _draw(panel, backtest)
    figure.savefig(path, dpi=110)


def _draw(panel: Axes, backtest: Backtest) -> None:
    shed_kw = np.array(backtest.shed_kw)
    panel.axhline(0, color="#212529", linewidth=0.8)
    for scores in reversed(backtest.methods):
        misses_kw, error = np.array(scores.misses_kw), scores.portfolio.error_of_shed
        label = scores.method + " (in use)" * scores.in_use + ("" if error is None else f": error {error:.1%}")
        misses = ratio(misses_kw, shed_kw, np.nan) if shed_kw.any() else misses_kw
        panel.plot(misses, ".-", color=_COLOURS[scores.method], linewidth=2 if scores.in_use else 1, label=label)
    if shed_kw.any():
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.set_ylabel("Baseline less load, " + ("as a part of the shed" if shed_kw.any() else "in kW"))
    panel.set_title(f'Programme "{backtest.program}" (schools: {backtest.schools:,})', fontweight="bold", loc="left")
    days = dict(enumerate(f"{start:%d %b}" for start in backtest.starts))
    panel.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    panel.xaxis.set_major_formatter(lambda number, _: days.get(int(number), ""))
    panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3, frameon=False, reverse=True)
    panel.spines[["top", "right"]].set_visible(False)
