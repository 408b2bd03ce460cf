"""A message written once with blanks in it, for many that differ only there."""

import re
from collections.abc import Sequence

from broker.oadr2.codec.encoder import encode
from broker.oadr2.codec.spelling import as_text
from broker.oadr2.messages.message import Message


class Mould:
    def __init__(self, message: Message, blanks: Sequence[str | float]) -> None:
        """Each blank is a stand-in for free text or a float, and must not occur in the message by chance."""
        texts = [as_text(blank) for blank in blanks]
        parts = re.split(f"({'|'.join(map(re.escape, texts))})", encode(message).decode())
        self._parts = [part.encode() for part in parts]
        self._order = [texts.index(text) for text in parts[1::2]]

    def filled(self, values: Sequence[str | float]) -> bytes:
        """What `encode` gives for the message with these in place of the blanks."""
        parts = self._parts.copy()
        parts[1::2] = [as_text(values[number]).encode() for number in self._order]
        return b"".join(parts)
