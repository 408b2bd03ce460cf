"""A noisy school, in a process of its own so that its work does not count as the others' wait. Prints each status."""

import asyncio
import contextlib
import io
import ssl
import sys
from pathlib import Path

import aiohttp
import uvloop

CONNECTIONS = 100

_LONGEST_S = 300
_MOST_REQUESTS_EACH = 10_000


def headers_for(body: bytes) -> dict[str, str]:
    return {"Content-Type": "application/xml"} | ({"Content-Encoding": "gzip"} if body.startswith(b"\x1f\x8b") else {})


async def flood(port: str, path: str, body_file: str, cert: str, key: str, ca: str) -> None:
    body, tls = Path(body_file).read_bytes(), ssl.create_default_context(cafile=ca)
    tls.load_cert_chain(cert, key)

    async def send() -> None:
        for _ in range(_MOST_REQUESTS_EACH):
            with contextlib.suppress(aiohttp.ClientError):
                async with http.post(path, data=io.BytesIO(body), headers=headers_for(body), ssl=tls) as response:
                    await response.read()
                    print(response.status, flush=True)

    async with aiohttp.ClientSession(f"https://127.0.0.1:{port}") as http, asyncio.timeout(_LONGEST_S):
        await asyncio.gather(*(send() for _ in range(CONNECTIONS)))


if __name__ == "__main__":
    uvloop.run(flood(*sys.argv[1:]))
