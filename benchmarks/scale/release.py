"""The first release, unpacked from this repository's history, to be measured beside the present code."""

import asyncio
import compileall
import contextlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.scale.checks import require

COMMIT = "49fe1fef73cd83187294184ccc6a23d48caa13e3"
_ROOT = Path(__file__).parents[2]


def archive() -> bytes | None:
    """Its source as a tar file; None if the checkout lacks that much history, or git is not installed."""
    try:
        return subprocess.run(["git", "archive", COMMIT], cwd=_ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def unpack(folder: Path) -> Path | None:
    """The folder of its source, if there is one, with today's `splits` among its own benchmarks."""
    if not (packed := archive()):
        return None
    source = folder / "release"
    with tarfile.open(fileobj=io.BytesIO(packed)) as files:
        files.extractall(source, filter="data")
    shutil.copy(Path(__file__).with_name("splits.py"), source / "benchmarks" / "scale")
    for tree in (source, _ROOT):  # As an installation does, so that neither is timed while it compiles.
        compileall.compile_dir(tree / "broker", quiet=1)
    return source


class Benchmark:
    """One of the release's benchmarks, in a process of its own."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    async def line(self) -> str:
        line = await self._process.stdout.readline()
        require(line, "the release's benchmark stopped")
        return line.decode()

    async def ask(self, question: object) -> str:
        self._process.stdin.write(f"{question}\n".encode())
        return await self.line()


@contextlib.asynccontextmanager
async def running(source: Path, module: str, *arguments: object) -> AsyncIterator[Benchmark]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", module, *map(str, arguments)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        cwd=source,
        env=os.environ | {"PYTHONPATH": str(source)},
    )
    try:
        yield Benchmark(process)
    except BaseException:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        raise
    finally:
        process.stdin.close()
        await process.communicate()
