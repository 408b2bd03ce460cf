"""A real SMTP server and a webhook receiver, on loopback."""

import asyncio
import email
import email.policy
from typing import NamedTuple

import pytest
from aiohttp import web
from aiosmtpd.smtp import SMTP

from benchmarks.ports import free_port
from tests.support.waiting import eventually

PUBLIC_URL = "https://dr.example"


class Mail(NamedTuple):
    recipients: list
    subject: str
    body: str
    headers: email.message.EmailMessage


class Mailbox:
    """`replies` holds the server's answer to RCPT for some addresses, such as "550 no such user".

    While `answering` is clear, the server takes mail and does not say so.
    """

    def __init__(self, **options):
        self.port = free_port()
        self.mails, self.replies = [], {}
        self.answering = asyncio.Event()
        self.answering.set()
        self._options, self._read, self._server = options, {}, None

    @property
    def settings(self):
        server = {"url": f"smtp://127.0.0.1:{self.port}", "sender": "dr@example.org"}
        return {"notify": {"public_url": PUBLIC_URL, "email": server}}

    async def start(self, tls=None):
        def session():
            return SMTP(self, hostname="localhost", **self._options)

        self._server = await asyncio.get_running_loop().create_server(session, "127.0.0.1", self.port, ssl=tls)

    def stop(self):
        self._server.close()

    def to(self, address):
        return [mail for mail in self.mails if address in mail.recipients]

    async def next(self, address):
        """Waits for the first mail to the address that has not been returned before."""
        read = self._read[address] = self._read.get(address, 0) + 1
        await eventually(lambda: len(self.to(address)) >= read)
        return self.to(address)[read - 1]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.replies:
            return self.replies[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        body = message.get_content().replace("\r\n", "\n")
        self.mails.append(Mail(envelope.rcpt_tos, str(message["Subject"]), body, message))
        await self.answering.wait()
        return "250 OK"


class Webhook:
    """Takes what Apprise posts to a json:// URL, and answers with `status`."""

    def __init__(self):
        self.port = free_port()
        self.url = f"json://127.0.0.1:{self.port}/hook/s3cret"
        self.posts, self.status = [], 200

    @property
    def titles(self):
        return [post["title"] for post in self.posts]

    async def handle(self, request):
        if self.status == 200:
            self.posts.append(await request.json())
        return web.Response(status=self.status)


@pytest.fixture
async def mailbox():
    mailbox = Mailbox()
    await mailbox.start()
    yield mailbox
    mailbox.stop()


@pytest.fixture
async def webhook():
    webhook = Webhook()
    runner = web.ServerRunner(web.Server(webhook.handle))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", webhook.port).start()
    yield webhook
    await runner.cleanup()
