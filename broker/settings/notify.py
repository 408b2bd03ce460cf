"""The settings of notices: the mail server, and the operators' channels."""

import re
from datetime import timedelta
from email.utils import parseaddr
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr

from broker.i18n import Language, Text
from broker.mail_address import normal_address
from broker.settings.values import HttpUrl, PositiveDuration, Section

INBOX = "inbox://"
"""In place of a server or a service: notices are only shown in the console."""


def _mail_url(secret: SecretStr) -> SecretStr:
    url = secret.get_secret_value()
    try:
        parts = urlsplit(url)
        is_server = parts.scheme in ("smtp", "smtps") and parts.hostname and parts.port != 0
        valid = url == INBOX or (is_server and parts.path in ("", "/") and not (parts.query or parts.fragment))
    except ValueError:  # Its message may quote the password.
        valid = False
    if not valid:
        raise ValueError(Text("settings.not_a_mail_url"))
    return secret


def _sender(written: str) -> str:
    normal_address(parseaddr(written)[1] if written.isprintable() and written.endswith(">") else written)
    return written


def _apprise_url(secret: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[A-Za-z0-9]{1,32}://.*", secret.get_secret_value()):
        raise ValueError(Text("settings.not_an_apprise_url"))
    return secret


class Email(Section):
    url: Annotated[SecretStr, AfterValidator(_mail_url)]
    """`smtp://host:port` or `smtps://user:password@host`. With `inbox://` mail is only shown in the console."""
    sender: Annotated[str, AfterValidator(_sender)]
    """The From address, such as `dr@example.org` or `Demand response <dr@example.org>`."""
    ca: Path | None = None
    """The authority of the server's certificate, if the system does not trust it."""
    connections: Annotated[int, Field(gt=0, le=64)] = 4
    """How many mails each worker sends at once."""

    @property
    def is_inbox(self) -> bool:
        return self.url.get_secret_value() == INBOX


class Notify(Section):
    public_url: HttpUrl | None = None
    """Where people reach the operator's port. Links in notices lead there."""
    email: Email | None = None
    """The mail server. Without it schools get no notices."""
    operators: tuple[Annotated[SecretStr, AfterValidator(_apprise_url)], ...] = ()
    """Apprise URLs, each of which gets every notice for the operators."""
    language: Language | None = None
    """For the operators (English without it), and for schools that have none in the roster."""
    school_down_after: PositiveDuration = timedelta(days=1)
    """A school is told when its link or its meter has been down for this long."""
    utility_down_after: PositiveDuration = timedelta(minutes=1)
    """The operators are told when the utility has been out of reach for this long."""

    @property
    def has_school_page(self) -> bool:
        """Whether a school can be sent a link to log in."""
        return bool(self.public_url and self.email)

    @property
    def enabled(self) -> bool:
        return bool(self.email or self.operators)
