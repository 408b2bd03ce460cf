"""The errors that are shown to a person, or sent to a peer, instead of a traceback."""

from broker.i18n import Text


class BrokerError(Exception):
    """Says what was wrong, where, and what to do about it.

    Give it a `Text`, so that the console and the commands can translate it. What a peer is sent stays English.
    """

    @property
    def text(self) -> Text:
        return Text.of(self)


class OadrError(BrokerError):
    """A logical error in a valid message, to be answered with one of the standard's 4xx codes (rule 48)."""

    def __init__(self, code: int, description: str) -> None:
        super().__init__(description)
        self.code = int(code)
