"""Values to bytes that are valid by the official schema."""

from lxml import etree

from broker.oadr2.codec import grammar, profile_a
from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.validation import first_fault
from broker.oadr2.codec.writer import writer
from broker.oadr2.messages.event import DistributeEvent, EiEvent, SignalType
from broker.oadr2.messages.message import SERVICES, Message


def _declare(*prefixes: str) -> str:
    return "".join(f' xmlns:{prefix}="{grammar.NAMESPACES[prefix]}"' for prefix in prefixes)


_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n'
_BASIC = _declare("oadr", "ei", "pyld")
_ALL = _BASIC + _declare("xcal", "strm", "emix", "power", "scale")
_ALL_OF_A = f' xmlns:oadr="{grammar.OADR_A}"' + _declare("ei", "pyld", "xcal", "strm", "emix")
_WRITERS = {cls: writer(cls, grammar.element(f"oadr:oadr{cls.__name__}")) for cls in SERVICES}
_write_event = writer(EiEvent, grammar.element("oadr:oadrEvent"))


def encode(message: Message, *, profile: str = "2.0b") -> bytes:
    """2.0b comes inside oadrPayload, 2.0a bare. Raises `WireError` rather than write what the schema forbids."""
    name, write = f"oadr:oadr{type(message).__name__}", _WRITERS[type(message)]
    if profile == "2.0a":
        return f"{_HEAD}<{name}{_ALL_OF_A}>{write(profile_a.narrowed(message))}</{name}>".encode()
    if profile != "2.0b":
        raise WireError(f"there is no profile {profile!r}; expected 2.0a or 2.0b")
    if isinstance(message, DistributeEvent):
        for event in message.events:
            _check_signal_types(event)
    body = write(message)
    # Most messages hold no event, report or opt, and so need few namespaces.
    namespaces = _ALL if "<xcal:" in body or "<oadr:oadrReport" in body or "<ei:optReason" in body else _BASIC
    return _checked(
        f"{_HEAD}<oadr:oadrPayload{namespaces}><oadr:oadrSignedObject>"
        f'<{name} ei:schemaVersion="2.0b">{body}</{name}></oadr:oadrSignedObject></oadr:oadrPayload>'
    )


def encode_event(event: EiEvent) -> bytes:
    """One event alone, as format 1 stored it; `decode_event` reads it."""
    _check_signal_types(event)
    return _checked(f"<oadr:oadrEvent{_ALL}>{_write_event(event)}</oadr:oadrEvent>")


def _check_signal_types(event: EiEvent) -> None:
    for signal in event.signals:
        if signal.type == SignalType.PRODUCT:
            raise WireError(f"event {event.event_id}: profile 2.0b has no signal type product")


def _checked(text: str) -> bytes:
    data = text.encode()
    # A gml:id must be unique in the whole document, which no single writer can know.
    if ' gml:id="' in text and (fault := first_fault(etree.fromstring(data))):
        raise WireError(f"the message would be invalid: {fault}")
    return data
