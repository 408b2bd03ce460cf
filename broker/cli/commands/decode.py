"""The `decode` command."""

import json
import sys
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.oadr2 import wire
    from broker.oadr3.codec import DecodedList
    from broker.oadr3.messages import JsonValue


def decode(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="An OpenADR 2.0a, 2.0b, 3.0.1 or 3.1 message, or - for stdin.")
    ],
    strict: Annotated[bool, typer.Option("--strict", help="Make no repairs.")] = False,
) -> None:
    """Print a message as JSON, and name on standard error the repairs that it needed."""
    body = read_bytes(file)
    problems = _print_json(file, body, strict) if is_json(file, body) else _print_xml(file, body, strict)
    if problems:
        raise BrokerError(Text("input.lines", lines=[_in_file(file, problem) for problem in problems]))


def read_bytes(file: Path) -> bytes:
    return sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()


def is_json(file: Path, body: bytes) -> bool:
    """Goes by the content, and by the name only if that is neither JSON nor XML, so that the error fits."""
    from broker.oadr3.codec import looks_like_json

    return looks_like_json(body) or (file.suffix.lower() == ".json" and b"<" not in body[:8])


def read_xml(file: Path, body: bytes, strict: bool) -> "wire.Decoded":
    from broker.oadr2 import wire

    try:
        decoded = wire.decode(body, strict=strict)
    except wire.WireError as error:
        raise BrokerError(_in_file(file, error.text)) from None
    for repair in decoded.repairs:
        print(f"repaired: {repair}", file=sys.stderr)
    return decoded


def read_json(file: Path, body: bytes, strict: bool, zone: tzinfo | None = None) -> "DecodedList[JsonValue]":
    """The OpenADR 3 objects in a file, however an editor has saved it."""
    from broker.files.text import decode_text
    from broker.oadr3.codec import decode_file
    from broker.oadr3.messages import JsonMessageError

    try:
        decoded = decode_file(decode_text(body, str(file)).encode(), zone=zone, strict=strict)
    except JsonMessageError as error:
        raise BrokerError(_in_file(file, error.text)) from None
    for repair in sorted({repair for each in decoded.objects for repair in each.repairs}):
        print(f"repaired: {repair}", file=sys.stderr)
    return decoded


def _in_file(file: Path, problem: Text) -> Text:
    return Text("input.at", place=str(file), problem=problem)


def _print_xml(file: Path, body: bytes, strict: bool) -> list[Text]:
    """Prints what could be read, and returns what could not."""
    from broker.oadr2 import wire

    decoded = read_xml(file, body, strict)
    print(json.dumps(wire.as_json(decoded.message), indent=2, ensure_ascii=False))
    events = [Text("command.bad_event", event=bad.event_id, problem=bad.reason) for bad in decoded.unreadable_events]
    return events or [part.text for part in decoded.unreadable_parts]


def _print_json(file: Path, body: bytes, strict: bool) -> list[Text]:
    """Prints what could be read, and returns what could not."""
    from broker.oadr3.codec import describe

    decoded = read_json(file, body, strict)
    shown = [describe(each.value, each.version) for each in decoded.objects]
    print(json.dumps(shown if decoded.is_list else shown[0], indent=2, ensure_ascii=False))
    return [Text("command.bad_item", number=bad.index + 1, problem=bad.error.text) for bad in decoded.unreadable]
