"""Structured logs: a fixed message, and its particulars as fields passed in `extra`."""

import json
import logging
from datetime import UTC, datetime

_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {name: value for name, value in vars(record).items() if name not in _BUILT_IN}
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        level, message = record.levelname.lower(), record.getMessage()
        if self._as_json:
            return _quote({"time": time, "level": level, "logger": record.name, "message": message, **fields})
        pairs = (f"{name}={_quote(value)}" for name, value in fields.items())
        return " ".join((time, level, _quote(message)[1:-1], *pairs))


def _quote(value: object) -> str:
    """JSON, in which a peer's text can neither break the line nor drive a terminal."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if text.isprintable() else json.dumps(value, default=str)


def configure(level: str, format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=format == "json"))
    # Libraries stay at warning: their debug lines can hold payloads and passwords.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("broker").setLevel(level.upper())
