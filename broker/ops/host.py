"""What the broker needs of its machine: open files for the schools' connections, and disk for the embedded server."""

import contextlib
import logging
import os
import resource
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.core import GaugeMetricFamily, Metric

from broker.context import Context, run_periodically
from broker.metrics import PREFIX

log = logging.getLogger(__name__)

_FILE_LIMITS = (1 << 20, 10_240)
"""What to ask for. A hard limit may be endless, and macOS then grants no more than the second."""
_SPARE_FILES = 100
"""File descriptors kept for Redis, the listeners, pushes and the like."""
_CHECK_ROSTER_EVERY_S = 30


@dataclass(frozen=True, slots=True)
class Host:
    children: Callable[[], Mapping[str, int]]
    """Gives the IDs of the child processes, by name."""
    data_dir: Path | None
    """The embedded server's folder; None with an external server."""

    def gauges(self) -> list[Metric]:
        return [*_file_gauges({"main": os.getpid(), **self.children()}), *_disk_gauges(self.data_dir)]


def raise_file_limit() -> None:
    """Raises the soft limit on open files toward the hard one. Child processes inherit it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _FILE_LIMITS:
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= allowed:
            return
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            return


async def watch_file_limit(context: Context) -> None:
    """Warns at start, and after each change to the roster, if one process could not hold every school's connection."""
    checked_version = None

    async def check() -> None:
        nonlocal checked_version
        sites, (limit, _) = context.store.sites, resource.getrlimit(resource.RLIMIT_NOFILE)
        if limit == resource.RLIM_INFINITY or (version := await sites.version()) == checked_version:
            return
        # The count is cheap and includes retired sites, so the roster is read only when it may be too large.
        if await sites.table.count() + _SPARE_FILES > limit:
            schools = sum(not site.retired for site in await sites.all())
            if schools + _SPARE_FILES > limit:
                log.warning(
                    "the hard limit on open files is too low for the roster; raise it (ulimit -Hn, LimitNOFILE)",
                    extra={"limit": limit, "schools": schools, "needed": schools + _SPARE_FILES},
                )
        checked_version = version

    await run_periodically(check, _CHECK_ROSTER_EVERY_S)


def _file_gauges(processes: Mapping[str, int]) -> list[Metric]:
    """Read from outside each process, since one that has run out of files could not count its own."""
    used = GaugeMetricFamily(
        PREFIX + "open_files", "Files and connections that a process has open.", labels=["process"]
    )
    limit = GaugeMetricFamily(PREFIX + "open_files_limit", "How many it may have open.", labels=["process"])
    for name, pid in processes.items():
        with contextlib.suppress(OSError):  # The process has just ended, or this is not Linux.
            used.add_metric([name], sum(1 for _ in os.scandir(f"/proc/{pid}/fd")))
            limit.add_metric([name], resource.prlimit(pid, resource.RLIMIT_NOFILE)[0])
    return [used, limit]


def _disk_gauges(data_dir: Path | None) -> list[Metric]:
    if not data_dir:
        return []
    try:
        disk = shutil.disk_usage(data_dir)
    except OSError:
        return []
    return [
        GaugeMetricFamily(PREFIX + "data_disk_free_bytes", "Room left on the embedded server's disk.", disk.free),
        GaugeMetricFamily(PREFIX + "data_disk_size_bytes", "The size of that disk.", disk.total),
    ]
