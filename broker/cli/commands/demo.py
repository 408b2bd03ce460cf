"""The `demo` command."""

from typing import Annotated

import typer


def demo(
    sites: Annotated[int, typer.Option(min=1, max=100_000, help="How many schools to simulate.")] = 40,
    exit: Annotated[bool, typer.Option("--exit", help="Play the day at full speed, then end.")] = False,
) -> None:
    """Play a June school day: a simulated utility, the real broker and simulated schools."""
    import uvloop

    from broker.cli.demo_show import show

    uvloop.run(show(sites, watched=not exit))
