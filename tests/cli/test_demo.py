"""The demo, run as its own process."""

import asyncio
import os
import re
import signal
import subprocess
import sys

import aiohttp
import pytest

DEMO = [sys.executable, "-c", "from broker.cli.main import main; main()", "demo"]


def numbers(line):
    return [float(text.replace(",", "")) for text in re.findall(r"(-?[\d,]+) kW", line)]


def played(tmp_path, *options):
    environment = os.environ | {"TMPDIR": str(tmp_path), "COLUMNS": "80"}
    result = subprocess.run([*DEMO, "--exit", *options], env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return {line.split()[0]: line for line in result.stdout.splitlines() if line.strip()}


def test_the_day_ends_with_what_each_plan_delivered(tmp_path):
    lines = played(tmp_path)

    asked_kw, delivered_kw, true_kw = numbers(lines["shed"])
    assert delivered_kw == pytest.approx(asked_kw, rel=0.2)
    assert true_kw == pytest.approx(asked_kw, rel=0.2)
    assert min(numbers(lines["cycle"]) + numbers(lines["temperature"])) > 0
    metered_kwh, reported_kwh = numbers(lines["The"])
    assert reported_kwh == pytest.approx(metered_kwh, abs=1)
    owed = float(re.search(r"([\d,.]+) TWD", lines["Books"])[1].replace(",", ""))
    assert owed > 10 * delivered_kw, "the hour's shed, and the other plans"
    assert not list(tmp_path.glob("oadr-demo-*"))


async def test_the_console_is_served_until_ctrl_c(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(*DEMO, "--sites", "3", env=environment, **pipes)
    try:
        await process.stdout.readline()
        url = re.fullmatch(r"Console: (http://127.0.0.1:\d+/\?token=\S+)\n", (await process.stdout.readline()).decode())
        async with aiohttp.ClientSession() as http, http.get(url[1]) as response:
            assert (response.status, response.content_type) == (200, "text/html")
        page = re.fullmatch(r"A school's page: (\S+)\n", (await process.stdout.readline()).decode())
        async with aiohttp.ClientSession() as http, http.get(page[1]) as response:
            assert "Send me a link" in await response.text()
    finally:
        process.send_signal(signal.SIGINT)
        _, errors = await process.communicate()
    assert (process.returncode, errors) == (0, b"")
    assert not list(tmp_path.glob("oadr-demo-*"))
