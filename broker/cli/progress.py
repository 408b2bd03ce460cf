"""Shows on standard error how far a long command has come."""

import contextlib
from collections.abc import Iterator
from typing import Protocol

from broker.cli.output import note, worded
from broker.i18n import Text


class Show(Protocol):
    def __call__(self, stage: Text, done: int, total: int | None = None) -> None: ...


@contextlib.contextmanager
def progress(unit: Text) -> Iterator[Show]:
    """A bar for each stage on a terminal. In a log, a line for each tenth of a stage whose total is known."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID

    console = Console(stderr=True)
    stages: dict[str, TaskID] = {}
    bars = Progress("{task.description}", BarColumn(), "{task.fields[count]}", console=console, transient=True)

    def show(stage: Text, done: int, total: int | None = None) -> None:
        count = worded(
            Text("progress.count", done=done, unit=unit)
            if total is None
            else Text("progress.count_of", done=done, total=total, unit=unit)
        )
        if console.is_terminal and total != 0:
            if stage not in stages:
                stages[stage] = bars.add_task(worded(stage), total=total, count=count)
            bars.update(stages[stage], completed=done, count=count)
        elif done and total and 10 * done // total > 10 * (done - 1) // total:
            note(Text("input.at", place=stage, problem=count))

    with bars if console.is_terminal else contextlib.nullcontext():
        yield show
