"""A whole `serve` under a memory cap, over mutual TLS: how soon it refuses, and what a noisy school costs the rest."""

import asyncio
import contextlib
import io
import itertools
import re
import ssl
import statistics
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import aiohttp
import psutil

from benchmarks.faults import excesses, noise
from benchmarks.faults.deployment import PATH, Deployment
from benchmarks.faults.excesses import LIMITS, Input
from benchmarks.faults.processes import Process, until
from broker.oadr2 import wire
from broker.simulator.school import School
from broker.transport.http.client import HttpClient
from broker.transport.tls import client_context
from tests.support.installation import TOKEN

CAP_BYTES = 512 * 10**6
DAWDLE_S = 4
"""In place of `slow_request` and `idle_connection`, whose defaults would only make the wait longer."""


class Answer(NamedTuple):
    code: int
    text: str
    took_s: float
    retry_after: str | None = None


class Capped(Deployment):
    _tls: dict[str, ssl.SSLContext]

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        tls = self.files.key_pair("vtn") | {"ca": self.files.pki.ca}
        limits = dict.fromkeys(("slow_request", "idle_connection"), f"PT{DAWDLE_S}S")
        self.configure(4, {"downstream": {"insecure": None, "tls": tls, "poll_every": "PT1S"}, "limits": limits})
        (self.broker,) = await self.serve(None, memory_bytes=CAP_BYTES)
        self._url, self._tls = f"https://127.0.0.1:{self.broker.port}{PATH}", {}
        connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=DAWDLE_S / 4)
        self._http = await self.enter_async_context(aiohttp.ClientSession(connector=connector))
        self.greedy, self.hasty, self.noisy, self.quiet = [await self._join(row) for row in self.sites]
        self.now = self.clock.now().replace(second=0, microsecond=0)
        return self

    def peak_bytes(self) -> int:
        """The sum of each process's own peak, the embedded server included. Shared libraries count once."""
        parent = psutil.Process(self.broker.child.pid)
        statuses = [Path(f"/proc/{each.pid}/status").read_text() for each in (parent, *parent.children(recursive=True))]
        peaks_kib, files_kib = (
            [int(kib) for status in statuses for kib in re.findall(rf"{name}:\s+(\d+)", status)]
            for name in ("VmHWM", "RssFile")
        )
        return 1024 * (sum(peaks_kib) - sum(files_kib) + max(files_kib))

    async def over_limit(self) -> dict[str, Input]:
        for number in range(LIMITS.opt_schedules):
            message = Input("EiOpt", wire.encode(excesses.schedule(self.greedy, self.now, str(number))))
            while (await self.post(self.greedy, message)).code == 503:
                await asyncio.sleep(0.1)
        return excesses.over_limit(self.greedy, self.now)

    async def refusal(self, message: Input) -> Answer:
        await asyncio.sleep(2 / LIMITS.requests_per_second)  # Or it is the rate that would be refused.
        return await self.post(self.greedy, message)

    async def post(self, school: School, message: Input) -> Answer:
        headers = noise.headers_for(message.body)
        return await self._ask(f"{self._url}/{message.service}", message.body, headers, self._tls[school.ven_id])

    async def poll(self, school: School) -> Answer:
        return await self.post(school, Input("OadrPoll", wire.encode(wire.Poll(school.ven_id))))

    async def too_fast(self) -> Answer:
        """Several at once, since on a slow machine one after another may stay within the rate."""
        for _ in range(10 * LIMITS.request_burst):
            answers = await asyncio.gather(*(self.poll(self.hasty) for _ in range(10)))
            if (answer := max(answers, key=lambda each: each.code)).code != 200:
                break
        return answer

    async def upload(self) -> Answer:
        url, headers = f"http://{self.broker.ops}/api/v1/roster/preview", {"Authorization": f"Bearer {TOKEN}"}
        return await self._ask(url, b"," * 4 * LIMITS.upload_bytes, headers, True)

    async def dawdle(self) -> dict[str, float]:
        """By kind of connection, how long after its limit it was closed."""
        head = f"POST {PATH}/OadrPoll HTTP/1.1\r\nHost: broker\r\nContent-Length: 100\r\n\r\n".encode()
        kinds = {
            "no handshake": (None, b""),
            "slow headers": (self._tls[self.hasty.ven_id], head[:20]),
            "slow body": (self._tls[self.hasty.ven_id], head + b"<"),
            "idle connection": (self._tls[self.hasty.ven_id], b"GET / HTTP/1.1\r\nHost: broker\r\n\r\n"),
        }
        return dict(zip(kinds, await asyncio.gather(*itertools.starmap(self._dawdle, kinds.values())), strict=True))

    def noises(self) -> dict[str, Input]:
        most_readings, largest = excesses.largest_allowed(self.noisy, self.now)
        return {
            "polls": Input("OadrPoll", wire.encode(wire.Poll(self.noisy.ven_id))),
            "20,000 readings, gzipped": Input("EiReport", most_readings),
            "4 MiB of readings": Input("EiReport", largest),
        }

    @contextlib.asynccontextmanager
    async def flood(self, message: Input) -> AsyncIterator[None]:
        """One school sends the message without pause on many connections. Begins once it has had one accepted."""
        body, log, tls = self.folder / "noise.xml", self.folder / "noise.log", self.files.identity("S003").tls
        body.write_bytes(message.body)
        log.unlink(missing_ok=True)
        arguments = self.broker.port, f"{PATH}/{message.service}", body, tls.cert, tls.key, tls.ca
        self.own(noisy := Process([sys.executable, "-m", noise.__name__, *arguments], log))
        noisy.start()
        await until(lambda: "200" in log.read_text().split(), 60)
        yield
        assert noisy.running, log.read_text()[-2000:]
        noisy.kill()

    async def quiet_work(self, rounds: int) -> list[Answer]:
        """Another school's polls and readings, within its rate."""
        answers = []
        for _ in range(rounds):
            answers.append(await self.poll(self.quiet))
            answers.append(await self.post(self.quiet, Input("EiReport", excesses.readings(self.quiet, self.now, 1))))
            await asyncio.sleep(2 / LIMITS.requests_per_second)
        return answers

    async def _join(self, row: Mapping[str, Any]) -> School:
        tls = self._tls[row["ven_id"]] = client_context(self.files.identity(row["site_id"]).tls)
        client = await self.enter_async_context(HttpClient(tls, timeout_s=60, limits=LIMITS))
        await (school := School(row["ven_id"], client.link(self._url), self.clock)).step()
        return school

    async def _ask(self, url: str, body: bytes, headers: Mapping[str, str], tls: ssl.SSLContext | bool) -> Answer:
        started_s = time.monotonic()
        async with self._http.post(url, data=io.BytesIO(body), headers=headers, ssl=tls) as response:
            text = await response.text()
        code = re.search(r"responseCode>(\d+)", text) if response.ok else None
        took_s = time.monotonic() - started_s
        return Answer(int(code[1]) if code else response.status, text, took_s, response.headers.get("Retry-After"))

    async def _dawdle(self, tls: ssl.SSLContext | None, sent: bytes) -> float:
        reader, writer = await asyncio.open_connection("127.0.0.1", self.broker.port, ssl=tls)
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            started_s = time.monotonic()
            writer.write(sent)
            await asyncio.wait_for(reader.read(), 60)
        return time.monotonic() - started_s - DAWDLE_S


async def measure(folder: Path, repeats: int) -> None:
    def show(name: str, answers: Sequence[Answer]) -> None:
        codes, times_ms = sorted({each.code for each in answers}), [1000 * each.took_s for each in answers]
        print(f"| {name} | {codes} | {statistics.median(times_ms):.0f} ms | {max(times_ms):.0f} ms |", flush=True)

    async with Capped(folder) as capped:
        print("| Input | Answer | Median | Longest |")
        for name, message in (await capped.over_limit()).items():
            show(name, [await capped.refusal(message) for _ in range(repeats)])
        show("rate", [await capped.too_fast() for _ in range(repeats)])
        show("API upload", [await capped.upload() for _ in range(repeats)])
        for name, late_s in (await capped.dawdle()).items():
            print(f"| {name} | closed | | {1000 * late_s:.0f} ms past its limit |")
        show("a school alone", await capped.quiet_work(10 * repeats))
        for name, message in capped.noises().items():
            async with capped.flood(message):
                show(f"a school beside one that floods with {name}", await capped.quiet_work(10 * repeats))
        print(f"Peak memory, all processes: {capped.peak_bytes() / 10**6:.0f} MB")
