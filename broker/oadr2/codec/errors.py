"""What is raised for a message that cannot be read, written or trusted."""

from broker.errors import BrokerError
from broker.i18n import Text
from broker.oadr2.messages.ids import RequestId


def at_line(line: int | None, problem: str) -> Text:
    """Returns the problem with its place in the message, if that is known."""
    return Text("xml.at_line", line=line, problem=problem) if line else Text.of(problem)


class WireError(BrokerError):
    """The bytes are no usable OpenADR message, or the value cannot be written as one."""


class InvalidMessage(WireError):
    """The message cannot be read, but enough of it is known to answer it."""

    def __init__(self, reason: str, message_type: type, request_id: RequestId) -> None:
        super().__init__(reason)
        self.message_type = message_type
        self.request_id = request_id


class SignatureError(WireError):
    """The message's XML signature is missing, wrong, stale or misplaced."""
