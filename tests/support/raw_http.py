"""HTTP written and read by hand, byte for byte."""

import asyncio
from typing import NamedTuple

POLL = "/OpenADR2/Simple/2.0b/OadrPoll"


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes


def request(body=b"<a/>", *, path=POLL, method="POST", **headers):
    headers = {"host": "x", "content_type": "application/xml", "content_length": len(body)} | headers
    lines = "".join(f"{name.replace('_', '-')}: {value}\r\n" for name, value in headers.items() if value is not None)
    return f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body


async def read_reply(reader):
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    headers = dict(line.split(": ", 1) for line in lines)
    return Reply(int(first.split()[1]), headers, await reader.readexactly(int(headers["content-length"])))


async def ask(port, data):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        writer.write(data)
        return await read_reply(reader)
    finally:
        writer.close()


def refusals(caplog):
    """Each connection that a server has logged as refused, and why."""
    return "\n".join(f"{each.peer}: {each.error}" for each in caplog.records if each.msg == "a connection was refused")
