"""The `decode` command."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.errors import BrokerError

if TYPE_CHECKING:
    from broker.oadr2 import wire


def decode(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An OpenADR 2.0a or 2.0b message, or - for stdin.")],
    strict: Annotated[bool, typer.Option("--strict", help="Make no repairs.")] = False,
) -> None:
    """Print a message as JSON, and name on standard error the repairs that it needed."""
    from broker.oadr2 import wire

    decoded = read_message(file, strict)
    print(json.dumps(wire.as_json(decoded.message), indent=2, ensure_ascii=False))
    if decoded.unreadable_events:
        raise BrokerError("\n".join(f"{file}: event {bad.event_id}: {bad.reason}" for bad in decoded.unreadable_events))
    if decoded.unreadable_parts:
        raise BrokerError("\n".join(f"{file}: {part}" for part in decoded.unreadable_parts))


def read_message(file: Path, strict: bool) -> "wire.Decoded":
    from broker.oadr2 import wire

    try:
        decoded = wire.decode(sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes(), strict=strict)
    except wire.WireError as error:
        raise BrokerError(f"{file}: {error}") from None
    for repair in decoded.repairs:
        print(f"repaired: {repair}", file=sys.stderr)
    return decoded
