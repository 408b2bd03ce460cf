"""Draws a replayed season: for each event its target, baseline and load."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from broker.policy.programs.program import Program
from broker.simulator.season import SLOT_MINUTES, Replay

_COLUMNS = 4


def plot_season(program: Program, replays: Sequence[Replay], path: Path, *, measured: bool = False) -> None:
    """The file's suffix picks the format."""
    columns = min(len(replays), _COLUMNS)
    rows = math.ceil(len(replays) / columns)
    figure = Figure(figsize=(max(3.8 * columns, 10), 3.1 * rows + 1), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for panel, replay in zip(panels, replays, strict=False):
        _draw(panel, program, replay)
    for panel in panels[len(replays) :]:
        panel.remove()
    schools = "schools: measured load, modelled response" if measured else "simulated schools"
    figure.suptitle(f'Programme "{program.id}" with {len(replays[0].load_kw)} {schools}', fontweight="bold")
    figure.supylabel("Portfolio load (kW)", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def _draw(panel: Axes, program: Program, replay: Replay) -> None:
    grid, during = replay.event_load.grid, replay.during
    local = grid.start.astimezone(program.zone)
    natural_kw = np.nansum(replay.natural_kw, axis=0)
    minutes = local.hour * 60 + local.minute + np.arange(len(natural_kw))
    edges = minutes[0] + SLOT_MINUTES * np.arange(grid.slots + 1)
    panel.axvspan(minutes[during.start], minutes[during.stop], color="#f1f3f5", linewidth=0)
    baseline_kw = np.nansum(replay.event_load.baseline_kw, axis=0)
    panel.stairs(baseline_kw, edges, baseline=None, color="#e69f00", linewidth=1.4, label="Settlement baseline")
    panel.plot(minutes, natural_kw, color="#868e96", linewidth=1.2, label="Load had there been no event")
    panel.plot(minutes, np.nansum(replay.load_kw, axis=0), color="#0072b2", linewidth=1.8, label="Load")
    title = f"{replay.event.start.astimezone(program.zone):%d %b}: shed {replay.true_shed_kw:,.0f} kW"
    if replay.target_kw:
        goal_kw = natural_kw[during] - replay.target_kw
        panel.plot(minutes[during], goal_kw, color="#212529", linewidth=1.2, linestyle="--", label="Target")
        title += f", {replay.true_shed_kw / replay.target_kw:.0%} of target"
    panel.set_title(title, fontsize="medium", loc="left")
    panel.xaxis.set_major_locator(MultipleLocator(60))
    panel.xaxis.set_major_formatter(lambda minute, _: f"{int(minute) // 60 % 24:02}:00")
    panel.yaxis.set_major_formatter("{x:,.0f}")
    panel.spines[["top", "right"]].set_visible(False)
