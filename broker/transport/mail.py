"""Sends plain-text mail over SMTP, keeping connections open during a burst."""

import socket
import ssl
from datetime import UTC, datetime
from email.header import Header
from email.mime.text import MIMEText
from email.utils import format_datetime, formataddr, parseaddr
from urllib.parse import unquote, urlsplit

import aiosmtplib

from broker.errors import BrokerError
from broker.i18n import Text
from broker.mail_address import normal_address
from broker.settings.notify import Email
from broker.transport.failures import network_cause

_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_LONGEST_LINE = 998
_CLOSING = 421
_NEEDS_LOG_IN = 530


class MailServerDown(BrokerError):
    """No mail can be sent at present, whoever it is for."""


class MailRefused(BrokerError):
    """The server refused this one mail."""

    def __init__(self, text: Text, *, permanent: bool) -> None:
        super().__init__(text)
        self.permanent = permanent


class MailClient:
    def __init__(self, config: Email) -> None:
        self._config = config
        self._url = urlsplit(config.url.get_secret_value())
        self._sender_name, address = parseaddr(config.sender)
        self._sender = normal_address(address)
        self._tls: ssl.SSLContext | None = None
        self._idle: list[aiosmtplib.SMTP] = []

    async def send(self, message_id: str, recipient: str, subject: str, body: str, language: str) -> None:
        """Returns once the server has taken the mail. Raises MailRefused or MailServerDown."""
        message = self._compose(message_id, recipient, subject, body, language)
        try:
            connection = await self._begin()
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            raise MailServerDown(_cause(error)) from None
        try:
            await connection.rcpt(recipient)
            await connection.data(message)
        except (aiosmtplib.SMTPRecipientRefused, aiosmtplib.SMTPDataError) as error:
            if error.code in (_CLOSING, _NEEDS_LOG_IN):
                raise MailServerDown(_cause(error)) from None
            refusal = Text("notice.mail_refused", code=error.code, reply=error.message[:200])
            raise MailRefused(refusal, permanent=error.code >= 500) from None
        except (aiosmtplib.SMTPException, OSError) as error:
            raise MailServerDown(_cause(error)) from None
        else:
            self._idle.append(connection)
        finally:
            if connection not in self._idle:
                connection.close()

    def close(self) -> None:
        """Closes the connections that are not in use."""
        while self._idle:
            self._idle.pop().close()

    async def _begin(self) -> aiosmtplib.SMTP:
        """Returns a connection on which the server has accepted the sender."""
        reused = bool(self._idle)
        connection = self._idle.pop() if reused else self._connection()
        try:
            if not reused:
                await connection.connect()
            await connection.mail(self._sender)
        except BaseException as error:
            connection.close()
            if reused and isinstance(error, aiosmtplib.SMTPException):  # Servers limit the mails on one connection.
                return await self._begin()
            raise
        return connection

    def _connection(self) -> aiosmtplib.SMTP:
        url = self._url
        implicit_tls = url.scheme == "smtps"
        self._tls = self._tls or ssl.create_default_context(cafile=self._config.ca)
        # None uses STARTTLS where it is offered. A password never crosses a network without it.
        start_tls = False if implicit_tls else True if url.username and url.hostname not in _LOOPBACK else None
        return aiosmtplib.SMTP(
            hostname=url.hostname,
            port=url.port or (465 if implicit_tls else 587 if url.username else 25),
            username=unquote(url.username) if url.username else None,
            password=unquote(url.password or "") if url.username else None,
            local_hostname=socket.gethostname(),  # The default asks DNS, which may take seconds.
            use_tls=implicit_tls,
            start_tls=start_tls,
            tls_context=self._tls,
        )

    def _compose(self, message_id: str, recipient: str, subject: str, body: str, language: str) -> bytes:
        """Returns the mail's bytes.

        Uses the older email API, since the newer one decodes what looks like an encoded word in a subject.
        """
        is_plain = body.isascii() and all(len(line) <= _LONGEST_LINE for line in body.splitlines())
        message = MIMEText(body + "\n", "plain", "us-ascii" if is_plain else "utf-8")
        is_plain = subject.isascii() and subject.isprintable() and "=?" not in subject
        message["Subject"] = subject if is_plain else Header(subject, "utf-8", header_name="Subject").encode()
        message["From"] = formataddr((self._sender_name, self._sender))
        message["To"] = recipient
        message["Date"] = format_datetime(datetime.now(UTC))
        message["Message-ID"] = f"<{message_id}@{self._sender.rpartition('@')[2]}>"
        message["Content-Language"] = language
        message["Auto-Submitted"] = "auto-generated"  # RFC 3834: no out-of-office replies.
        return message.as_bytes()


def _cause(error: Exception) -> Text:
    if isinstance(error, aiosmtplib.SMTPResponseException):
        return Text("notice.mail_server_refuses", code=error.code, reply=error.message[:200])
    return Text("notice.mail_server_down", cause=network_cause(error) or str(error)[:200])
