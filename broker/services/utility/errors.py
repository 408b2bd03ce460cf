"""How an exchange with the utility fails, in any protocol."""

from broker.errors import BrokerError


class UtilityError(BrokerError):
    """The utility could not be reached or understood. The same request may be tried again."""

    def __init__(self, reason: str, retry_after_s: float | None = None) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s


class RemoteError(UtilityError):
    """The utility said no, with an OpenADR or HTTP code. Sending the same again is of no use."""

    def __init__(self, reason: str, code: int) -> None:
        super().__init__(reason)
        self.code = code
