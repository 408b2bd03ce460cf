"""What is raised for a message that cannot be read, written or trusted."""

from broker.errors import BrokerError


class WireError(BrokerError):
    """The bytes are no usable OpenADR message, or the value cannot be written as one."""


class SignatureError(WireError):
    """The message's XML signature is missing, wrong, stale or misplaced."""
