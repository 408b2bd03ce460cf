"""The `backup` and `restore` commands."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import check_output, say
from broker.cli.progress import progress
from broker.clock import Clock
from broker.errors import BrokerError
from broker.i18n import Text

BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup, such as state.jsonl.gz.")]

_GZIP_MARK = b"\x1f\x8b"


def backup(
    config: ConfigFile,
    file: BackupFile,
    keep: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Keep this many backups: FILE, and earlier ones as FILE.1 on.")
    ] = None,
) -> None:
    """Save the whole state to a file. The broker may be running."""
    from broker.cli.store_access import reachable
    from broker.files.settings import load_settings
    from broker.store.admin.backup import back_up

    settings = load_settings(config)
    check_output(file)
    if _holds_something_else(file):
        raise BrokerError(Text("command.not_a_backup", file=str(file)))

    async def run() -> int:
        async with reachable(settings) as redis:
            with _counting(Text("progress.saving")) as count:
                return await back_up(redis, file, count, keep=keep)

    say(Text("result.saved", count=asyncio.run(run()), file=str(file)))


def restore(
    config: ConfigFile,
    file: BackupFile,
    replace: Annotated[bool, typer.Option("--replace", help="Discard what the store holds now.")] = False,
) -> None:
    """Put a backup's state into the store. The broker must be stopped."""
    from broker.cli.store_access import reachable
    from broker.files.settings import load_settings
    from broker.migrations import connect
    from broker.store.access.audit import Entry
    from broker.store.admin import backup as backups

    settings = load_settings(config)

    async def run() -> int:
        async with reachable(settings) as redis:
            with _counting(Text("progress.restoring")) as count:
                records = await backups.restore(redis, file, count, replace=replace)
            async with connect(redis) as store, store.transaction() as tx:
                store.audit.record(tx, Entry(Clock().now(), "command", "", "store.restore", file.name))
            return records

    say(Text("result.restored", count=asyncio.run(run()), file=str(file)))


def _holds_something_else(file: Path) -> bool:
    """A backup replaces an earlier one, but a slip must not cost the roster or a key."""
    if not file.is_file():
        return file.exists()
    with file.open("rb") as content:
        return content.read(len(_GZIP_MARK)) not in (b"", _GZIP_MARK)


@contextlib.contextmanager
def _counting(stage: Text) -> Iterator[Callable[[int], None]]:
    done = 0

    def count(more: int) -> None:
        nonlocal done
        done += more
        show(stage, done)

    with progress(Text("progress.records")) as show:
        yield count
