"""What an operator does in the console: press, fill in, confirm and read."""

from pathlib import Path

from playwright.async_api import expect

MARKUP = '<img src=x onerror="document.title=1"><b>國小'


async def press(within, *labels):
    for label in labels:
        await within.get_by_role("button", name=label, exact=True).click()


async def confirm(page, label, opener=None):
    """Presses the dialog's button, after the one that opens it if that is named, and waits for it to close."""
    if opener:
        await press(page, opener)
    await press(page.get_by_role("dialog"), label)
    await expect(page.get_by_role("dialog")).to_have_count(0)


async def fill(page, **values):
    for name, value in values.items():
        await page.locator(f"dialog [name={name}]").fill(value)


async def shows(page, *texts, within="main"):
    for text in texts:
        await expect(page.locator(within)).to_contain_text(text)


async def downloaded(page, *labels):
    async with page.expect_download() as download:
        await press(page, *labels)
    return Path(await (await download.value).path()).read_bytes()
