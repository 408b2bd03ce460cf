"""Runs the fault run, or times recoveries or refusals. Everything stays on loopback, and ends by itself."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import uvloop

from benchmarks.faults.injector import plan
from benchmarks.faults.ledger import findings
from benchmarks.faults.run import SCHOOLS, fault_run
from benchmarks.scale import release


async def main(options: argparse.Namespace, folder: Path) -> bool | None:
    if options.part == "recovery":
        from benchmarks.faults.recovery import measure
    elif options.part == "limits":
        from benchmarks.faults.limits import measure
    if options.part != "run":
        return await measure(folder, options.repeats)
    source = release.unpack(folder) if options.upgrade else None
    if options.upgrade and not source:
        sys.exit("the release is not in this checkout's history: run git fetch --unshallow, or give --no-upgrade")
    blows = plan(options.faults, options.seed, upgrade=options.upgrade)
    outcome = await fault_run(folder, blows, options.seed, options.schools, source, partial(print, flush=True))
    print(outcome)
    for check, found in findings(outcome.ledger).items():
        print(f"{check}: {'; '.join(found[:10])}", file=sys.stderr)
    return bool(findings(outcome.ledger))


parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
parser.add_argument("part", nargs="?", choices=("run", "recovery", "limits"), default="run")
parser.add_argument("--faults", type=int, default=125, help="they begin with one of each kind")
parser.add_argument("--seed", type=int, default=1, help="fixes the faults' order, spacing and lengths")
parser.add_argument("--schools", type=int, default=SCHOOLS, help="at least 18")
parser.add_argument("--no-upgrade", dest="upgrade", action="store_false", help="do not begin on the release")
parser.add_argument("--repeats", type=int, default=3, help="of each recovery or refusal")
parser.add_argument("--keep", type=Path, help="a new folder in which to leave the logs and the data")
options = parser.parse_args()
with tempfile.TemporaryDirectory(prefix="oadr-faults-") as scratch:
    sys.exit(uvloop.run(main(options, (options.keep or Path(scratch)).resolve())))
