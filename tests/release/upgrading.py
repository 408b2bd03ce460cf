"""A rig whose broker is the release at first, and the present code after `upgrade`."""

import asyncio
import sys
from contextlib import asynccontextmanager
from pathlib import Path

from tests.support.rig import Rig


class UpgradingRig(Rig):
    def __init__(self, folder, release, **options):
        super().__init__(folder, **options)
        self._release = release

    async def move_to(self, moment):
        """Like `advance_to`, for the release's clock too."""
        self.advance_to(moment)
        if self._release:
            self._released.stdin.write(f"{self.clock.now().isoformat()}\n".encode())
            assert await self._released.stdout.readline() == b"moved\n"

    async def upgrade(self):
        await self.stop()
        self._release = None
        await self.start()

    def _in_this_loop(self):
        return self._serving_release() if self._release else super()._in_this_loop()

    @asynccontextmanager
    async def _serving_release(self):
        script = Path(__file__).with_name("serve_release.py")
        self._released = await asyncio.create_subprocess_exec(
            *(sys.executable, script, self.files.config, self.clock.now().isoformat()),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            **self._release.process_options,
        )
        try:
            assert await self._released.stdout.readline() == b"ready\n"
            yield
        finally:
            self._released.stdin.close()
            await self._released.wait()
