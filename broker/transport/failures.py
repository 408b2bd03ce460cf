"""Says in plain words why a connection failed, since a library's exception is English and names its own classes."""

import errno
import socket
import ssl
from collections.abc import Iterator

from broker.i18n import Text

# OpenSSL's X509_V_ERR codes.
_NOT_YET_VALID, _EXPIRED, _WRONG_HOST, _WRONG_IP = 9, 10, 62, 64
_UNTRUSTED = (2, 18, 19, 20, 21)


def network_cause(error: BaseException) -> Text | None:
    """Returns the fault of the network or of TLS behind an error, if there is one."""
    for each in reversed(list(_chain(error))):
        if isinstance(each, ssl.SSLCertVerificationError):
            return certificate_cause(each)
        if isinstance(each, ssl.SSLError):
            return Text("transport.tls_failed", code=getattr(each, "reason", None) or "TLS")
        if isinstance(each, socket.gaierror):
            return Text("transport.unknown_host")
        if isinstance(each, TimeoutError):
            return Text("transport.no_answer")
        if isinstance(each, ConnectionRefusedError):
            return Text("transport.refused")
        if isinstance(each, ConnectionError):
            return Text("transport.closed")
        if isinstance(each, OSError) and each.errno in (errno.EHOSTUNREACH, errno.ENETUNREACH):
            return Text("transport.no_route")
        if isinstance(each, OSError) and (code := errno.errorcode.get(each.errno or 0)):
            return Text("transport.system_error", code=code)
    return None


def certificate_cause(error: BaseException) -> Text:
    code = getattr(error, "verify_code", 0)
    if code in (_NOT_YET_VALID, _EXPIRED):
        return Text("transport.out_of_date")
    if code in (_WRONG_HOST, _WRONG_IP):
        return Text("transport.other_host")
    if code in _UNTRUSTED:
        return Text("transport.untrusted")
    return Text.of(getattr(error, "verify_message", None) or error)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """An error, then what caused it."""
    while error:
        yield error
        error = error.__cause__
