"""The content codings of HTTP, with a bound on what they inflate to (section 9.1.9)."""

import zlib
from functools import lru_cache
from http import HTTPStatus

from broker.transport.exchange import HttpError

_GZIP = 16 + zlib.MAX_WBITS
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_BARE_DEFLATE = -zlib.MAX_WBITS
_MOST_MEMBERS = 64


def inflate(body: bytes, coding: str, most_bytes: int) -> bytes:
    """Undoes a Content-Encoding. Raises HttpError."""
    coding = coding.strip().lower()
    if coding in ("", "identity", "utf-8") or not body:  # some peers put their character set here
        return body
    if coding not in ("gzip", "x-gzip", "deflate"):
        raise HttpError(HTTPStatus.NOT_ACCEPTABLE, "the Content-Encoding is not supported; use gzip, deflate or none")
    # "deflate" should have a zlib header, but many senders leave it out.
    has_header = body.startswith(b"\x1f\x8b") or (body[0] & 0x0F == 8 and int.from_bytes(body[:2]) % 31 == 0)
    inflated = b""
    for _ in range(_MOST_MEMBERS):
        inflater = zlib.decompressobj(_GZIP_OR_ZLIB if has_header else _BARE_DEFLATE)
        try:
            inflated += inflater.decompress(body, most_bytes + 1 - len(inflated))
        except zlib.error:
            break
        if len(inflated) > most_bytes:
            raise HttpError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body inflates to over {most_bytes} bytes")
        if not inflater.eof:
            break
        if not (body := inflater.unused_data):
            return inflated
    raise HttpError(HTTPStatus.NOT_ACCEPTABLE, f"the body is not valid {coding}")


def compress(body: bytes, coding: bytes) -> bytes:
    # Setting up zlib's tables costs more than compressing a short reply, so they are sized to the body.
    window_bits = min(max(len(body).bit_length(), 9), zlib.MAX_WBITS)
    header = _GZIP - zlib.MAX_WBITS if coding == b"gzip" else 0
    deflater = zlib.compressobj(1, zlib.DEFLATED, header + window_bits, window_bits - 7)
    return deflater.compress(body) + deflater.flush()


@lru_cache(maxsize=64)
def chosen_coding(accept_encoding: bytes) -> bytes | None:
    """The coding that an Accept-Encoding header likes best, of those known here."""
    weights = {}
    for item in accept_encoding.lower().replace(b" ", b"").split(b","):
        name, _, weight = item.partition(b";q=")
        try:
            weights[name] = float(weight or 1)
        except ValueError:
            continue
    known = {name: weights.get(name, weights.get(b"*", 0)) for name in (b"gzip", b"deflate")}
    best = max(known, key=known.__getitem__)
    return best if known[best] > 0 else None
