"""Runs the `oadr-broker` command as a user does, in a process of its own.

Most of a command's time goes on imports. So only its first run starts an interpreter, which proves that it imports all
it needs. Later runs are forked from a process that has imported the package, unless the environment has changed.
"""

import asyncio
import multiprocessing
import os
import sys
import tempfile
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "broker.cli.main", "broker.cli.serving.assembly", "rich.progress"])
_READ_AT_START = ("PYTHON", "LC_", "LANG", "TZ", "FORCE_COLOR")
_started = set()


class Result(NamedTuple):
    status: int
    out: str
    err: str


async def oadr_broker(*arguments, status=0, stdin=b""):
    arguments = list(map(str, arguments))
    name = tuple(takewhile(str.isalpha, arguments[:2]))
    can_fork = name in _started and _interpreter_settings() == _USUAL_SETTINGS
    _started.add(name)
    result = await (asyncio.to_thread(_forked, arguments, stdin) if can_fork else _fresh(arguments, stdin))
    assert "Traceback" not in result.err, result.err
    assert result.status == status, result
    return result


async def _fresh(arguments, stdin):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "broker", *arguments),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    out, err = await process.communicate(stdin)
    return Result(process.returncode, out.decode(), err.decode())


def _forked(arguments, stdin):
    with tempfile.TemporaryDirectory() as folder:
        given, out, err = streams = [Path(folder, name) for name in ("in", "out", "err")]
        given.write_bytes(stdin)
        process = _FORKS.Process(target=_run, args=(arguments, dict(os.environ), streams))
        process.start()
        process.join()
        return Result(process.exitcode, out.read_bytes().decode(), err.read_bytes().decode())


def _run(arguments, environment, streams):
    from broker.cli.main import main

    for descriptor, path in enumerate(streams):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), descriptor)
    sys.stdin = open(0)  # noqa: SIM115 - multiprocessing has put /dev/null in its place
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["oadr-broker", *arguments]
    main()


def _interpreter_settings():
    return {name: value for name, value in os.environ.items() if name.startswith(_READ_AT_START)}


_USUAL_SETTINGS = _interpreter_settings()
