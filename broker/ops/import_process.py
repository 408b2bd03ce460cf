"""Runs an import of meter history in a process of its own, so that the operator's port stays quick meanwhile.

The parent writes the job to the child's standard input. The child answers with its progress, and then with its report
or its refusal, each pickled behind its length.
"""

import asyncio
import contextlib
import os
import pickle
import struct
import sys
from collections.abc import Callable

from broker import store as stores
from broker.clock import SteppedClock
from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.services.meter_history.importing import ImportRequest, import_files
from broker.services.meter_history.report import ImportReport, StageProgress

_LENGTH = struct.Struct("<I")


async def import_apart(
    context: Context, request: ImportRequest, progress: Callable[[StageProgress], None]
) -> ImportReport:
    """The same as `import_files`."""
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE
    )
    assert child.stdin and child.stdout
    try:
        child.stdin.write(pickle.dumps((context.settings, context.programs, context.clock.now(), request)))
        while True:
            (length,) = _LENGTH.unpack(await child.stdout.readexactly(_LENGTH.size))
            match pickle.loads(await child.stdout.readexactly(length)):
                case StageProgress() as step:
                    progress(step)
                case ImportReport() as report:
                    return report
                case error:
                    raise error
    except asyncio.IncompleteReadError:
        raise stores.Unavailable(Text("import.stopped")) from None
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.kill()
        await child.wait()


async def _be_child() -> None:
    os.nice(10)
    settings, programs, now, request = pickle.load(sys.stdin.buffer)
    try:
        async with stores.opened(settings.redis) as db:
            context = Context(settings, programs, stores.Store(db), SteppedClock(now, running=True))
            _send(await import_files(context, request, _send))
    except BrokerError as error:
        _send(error)


def _send(message: StageProgress | ImportReport | BrokerError) -> None:
    """Raises BrokenPipeError, which ends the child, if the parent has gone."""
    data = pickle.dumps(message)
    sys.stdout.buffer.write(_LENGTH.pack(len(data)) + data)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt):
        asyncio.run(_be_child())
