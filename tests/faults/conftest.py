import sys

import pytest

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]  # The processes are tied to ours by prctl.


@pytest.fixture
async def broker(tmp_path):
    from benchmarks.faults.deployment import Deployment

    async with Deployment(tmp_path) as deployment:
        yield deployment
