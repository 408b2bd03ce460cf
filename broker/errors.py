"""The one kind of error that is shown to a person instead of a traceback."""


class BrokerError(Exception):
    """Says what was wrong, where, and what to do about it."""
