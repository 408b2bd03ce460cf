"""Turns a file into text, whichever way it was saved, and suggests what a mistyped word meant."""

import codecs
import difflib
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from broker.errors import BrokerError
from broker.i18n import Text
from broker.i18n import quoted as quoted

MAX_FILE_BYTES = 32 * 2**20

_PIECE_BYTES = 2**18

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LAST_COMMON_BIG5 = b"\xc6\x7e"
_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise BrokerError(
            Text("file.unreadable", file=str(path), reason=str(getattr(error, "strerror", error)))
        ) from None
    refuse_oversized(data, str(path))
    return data


def refuse_oversized(data: bytes, name: str) -> None:
    if len(data) > MAX_FILE_BYTES:
        raise BrokerError(Text("file.too_large", file=name, most_mb=MAX_FILE_BYTES >> 20))


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decodes by the byte-order mark, else as `encoding`, else as UTF-16, UTF-8 or Big5. Lines end in LF."""
    known = _known_encoding(data, encoding)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        big5 = None if known else _as_big5(data)
        if big5 is None:
            line = data.count(b"\n", 0, error.start) + 1
            tried = [known] if known else ["UTF-8", "UTF-16", "Big5"]
            raise BrokerError(Text("file.wrong_encoding", file=name, line=line, encodings=tried)) from None
        text = big5
    except (LookupError, ValueError):
        raise BrokerError(Text("file.unknown_encoding", file=name, encoding=known or "")) from None
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def decode_stream(file: IO[bytes], name: str, encoding: str | None = None) -> Iterator[str]:
    """The same as `decode_text`, a piece at a time. The first piece that is not ASCII decides the encoding."""
    decoder: codecs.IncrementalDecoder | None = None
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    line = 1
    while data := file.read(_PIECE_BYTES) + file.readline(_PIECE_BYTES):
        try:
            if not decoder and (encoding or not data.isascii() or _unmarked_utf16(data)):
                encoding = _known_encoding(data, encoding) or ("cp950" if _is_big5(data) else "utf-8")
                b"a".decode(encoding, "ignore")  # Refuses codecs, such as zlib, that make no text.
                decoder = codecs.getincrementaldecoder(encoding)()
            text = line_ends.decode(decoder.decode(data) if decoder else data.decode("ascii"))
        except UnicodeDecodeError as error:
            line += data.count(b"\n", 0, error.start)
            raise BrokerError(Text("history.wrong_encoding", file=name, line=line)) from None
        except (LookupError, ValueError):
            raise BrokerError(Text("history.not_an_encoding", encoding=encoding or "")) from None
        line += text.count("\n")
        yield text.lstrip("\ufeff").removesuffix("\x1a")
    if decoder and decoder.getstate()[0]:  # The file was cut off within a character.
        raise BrokerError(Text("history.wrong_encoding", file=name, line=line))


def _known_encoding(data: bytes, given: str | None) -> str | None:
    return next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or given or _unmarked_utf16(data)


def _is_big5(data: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return _as_big5(data) is not None
    return False


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) * 8 <= len(data[:2000]):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _as_big5(data: bytes) -> str | None:
    """The text, if it is Big5.

    Other code pages often decode as Big5 too, but to rare characters, or to ones that are also all GB 2312.
    """
    try:
        text = data.decode("cp950")
    except UnicodeDecodeError:
        return None
    # An accented letter and the letter after it can make one ideograph, but Chinese words have two or more.
    if re.search("[一-鿿]", text) and not re.search(r"[^\x00-\x7f]{2}", text):
        return None
    characters = [character for character in set(text) if not character.isascii()]
    common = sum(character.encode("cp950") <= _LAST_COMMON_BIG5 for character in characters)
    if common < 0.7 * len(characters) or "\ufffd" not in data.decode("gb2312", "replace"):
        return None
    return text


def half_width(text: str) -> str:
    """Replaces the full-width letters, digits and signs that a Chinese keyboard types."""
    return text if text.isascii() else text.translate(_HALF_WIDTH)


def suggestion(word: str, known: Iterable[str]) -> Text:
    """Ends a message about an unknown word with its nearest match, or else with all the choices."""
    choices = sorted(known)
    near = difflib.get_close_matches(word[:70].lower(), choices, n=1, cutoff=0.65)
    return Text("input.did_you_mean", word=near[0]) if near else Text("input.one_of", choices=choices)
