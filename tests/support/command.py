"""Runs the `oadr-broker` command as a user does."""

import asyncio
import sys
from typing import NamedTuple


class Result(NamedTuple):
    status: int
    out: str
    err: str


async def oadr_broker(*arguments, status=0, stdin=b""):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "broker", *map(str, arguments)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    out, err = await process.communicate(stdin)
    result = Result(process.returncode, out.decode(), err.decode())
    assert "Traceback" not in result.err, result.err
    assert result.status == status, result
    return result
