"""The kinds of value that a setting can have."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from broker.i18n import Text


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _address(value: Any) -> Any:
    if not isinstance(value, str | int):
        return value
    host, colon, port = str(value).strip().rpartition(":")
    if not (colon and port.isdecimal() and int(port) <= 65535):
        raise ValueError(Text("settings.not_an_address"))
    return Address(host.strip("[]") or "0.0.0.0", int(port))


def _whole_seconds(value: timedelta) -> timedelta:
    # OpenADR durations have no fractions.
    if value.microseconds or value < timedelta(seconds=1):
        raise ValueError(Text("settings.not_whole_seconds"))
    return value


def _divides_a_day(value: timedelta) -> timedelta:
    if timedelta(days=1) % value:
        raise ValueError(Text("settings.does_not_divide_a_day"))
    return value


def _http_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(Text("settings.not_a_url"))
    if "@" in parts.netloc:  # The address is shown in logs and errors.
        raise ValueError(Text("settings.url_with_password"))
    return value.rstrip("/")


HostPort = Annotated[Address, BeforeValidator(_address, json_schema_input_type=str)]
PositiveDuration = Annotated[timedelta, Field(gt=timedelta(0))]
Seconds = Annotated[timedelta, AfterValidator(_whole_seconds)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
Identifier = Annotated[str, Field(min_length=1, max_length=256)]
PartOfDay = Annotated[Seconds, AfterValidator(_divides_a_day)]
Token = Annotated[SecretStr, Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        str_strip_whitespace=True,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )

    def sections(self, within: str = "") -> Iterator[tuple[str, "Section"]]:
        """Every section inside this one, at any depth, by its dotted name."""
        for key, value in self:
            if isinstance(value, Section):
                yield within + key, value
                yield from value.sections(f"{within}{key}.")
