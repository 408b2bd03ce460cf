"""The error raised for an OpenADR 3 message."""

from broker.errors import BrokerError
from broker.i18n import Text


class JsonMessageError(BrokerError):
    """A message that cannot be read, written or placed in time.

    `field` is a path such as `intervals[0].id`, or empty for the whole message.
    """

    def __init__(self, problem: Text, field: str = "") -> None:
        super().__init__(
            Text("json.in_field", field=field, problem=problem) if field else Text("json.in_message", problem=problem)
        )
        self.problem = problem
        self.field = field
