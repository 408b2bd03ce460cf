"""Fixtures for the operator's port: the API as the operator, and the console in headless Chromium."""

import os
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.admin import Admin
from tests.support.rig import TOKEN


@pytest.fixture
def api(rig):
    return Admin(rig)


@pytest.fixture
async def open_console():
    """Opens a rig's console in a browser far from Taipei. A script error or a request elsewhere fails the test."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed (apt-get install chromium)")
    expect.set_options(timeout=30_000)
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])

        async def open_console(rig, place="", *, token=TOKEN, locale="en-GB"):
            home = f"http://{rig.ops_address}/"
            page = await browser.new_page(locale=locale, timezone_id="America/New_York")
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
            page.on("request", lambda request: home in request.url or faults.append(request.url))
            await page.goto(f"{home}{f'?token={token}' if token else ''}#/{place}")
            return page

        yield open_console
        await browser.close()
    assert not faults
