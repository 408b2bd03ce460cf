"""The `backup` and `restore` commands."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from broker.cli.options import ConfigFile
from broker.clock import Clock
from broker.errors import BrokerError

BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup, such as state.jsonl.gz.")]


def backup(config: ConfigFile, file: BackupFile) -> None:
    """Save the whole state to a file. The broker may be running."""
    from broker.cli.assembly import reachable
    from broker.files.settings import load_settings
    from broker.store.backup import back_up

    settings = load_settings(config)
    if not file.parent.is_dir() or file.is_dir():
        raise BrokerError(f"{file} cannot be written; name a file in a folder that exists")

    async def run() -> int:
        async with reachable(settings) as redis:
            with _counting("Saving") as progress:
                return await back_up(redis, file, progress)

    print(f"Saved {asyncio.run(run())} records to {file}")


def restore(
    config: ConfigFile,
    file: BackupFile,
    replace: Annotated[bool, typer.Option("--replace", help="Discard what the store holds now.")] = False,
) -> None:
    """Put a backup's state into the store. The broker must be stopped."""
    from broker.cli.assembly import reachable
    from broker.files.settings import load_settings
    from broker.store import backup as backups
    from broker.store import connect
    from broker.store.audit import Entry

    settings = load_settings(config)

    async def run() -> int:
        async with reachable(settings) as redis:
            with _counting("Restoring") as progress:
                count = await backups.restore(redis, file, progress, replace=replace)
            async with connect(redis) as store, store.transaction() as tx:
                store.audit.record(tx, Entry(Clock().now(), "command", "", "store.restore", file.name, ""))
            return count

    print(f"Restored {asyncio.run(run())} records from {file}")


@contextlib.contextmanager
def _counting(what: str) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn

    with Progress(SpinnerColumn(), what + ": {task.completed} records", console=Console(stderr=True)) as progress:
        task = progress.add_task(what, total=None)
        yield lambda count: progress.advance(task, count)
