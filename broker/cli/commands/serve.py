"""The `serve` command."""

import logging
import math
from pathlib import Path
from typing import Annotated

import typer

from broker.cli.options import ConfigFile
from broker.cli.serving.garbage import reduce_garbage_collection
from broker.cli.serving.roles import ALL_ROLES, ProcessRole, stop_signal

log = logging.getLogger(__name__)


def serve(
    config: ConfigFile,
    role: Annotated[
        ProcessRole | None, typer.Option(help="Run only this part. The parts share one external Redis.")
    ] = None,
) -> None:
    """Run the broker until SIGTERM or Ctrl-C."""
    import uvloop

    uvloop.run(_serve(config, role))


async def _serve(config: Path, role: ProcessRole | None) -> None:
    from broker import logs
    from broker.cli.keys.key_checks import check_keys
    from broker.cli.serving.startup import REDIS_WAIT_S, started
    from broker.files.configuration import load_configuration

    stop = stop_signal()
    configuration = load_configuration(config)
    settings = configuration.settings
    roles = {role} if role else ALL_ROLES
    logs.configure(settings.log.level, settings.log.format)
    check_keys(settings, roles)
    if role and settings.redis.embedded:
        log.warning("the other roles cannot reach the embedded server; set redis.url to share one store")
    for face, section in ((ProcessRole.DOWNSTREAM, settings.downstream), (ProcessRole.UPSTREAM, settings.upstream)):
        if face in roles and section and section.insecure:
            log.warning(f"INSECURE: the {face} face speaks plain HTTP, in which anyone can speak as anyone")
    # One role is part of a supervised deployment, whose restarts would come ever more slowly.
    async with started(configuration, roles, stop, math.inf if role else REDIS_WAIT_S) as broker:
        if not broker:
            return
        reduce_garbage_collection()
        schools = broker.downstream_address and str(broker.downstream_address)
        ports = {"schools": schools, "ops": str(broker.ops_address)}
        if broker.openadr3_address:
            ports["openadr3"] = str(broker.openadr3_address)
        log.info("serving", extra={"roles": sorted(roles), **ports})
        await stop.wait()
        log.info("stopping")
