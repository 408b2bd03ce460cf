"""The schools' page of a rig, as a browser would use it."""

import re
from urllib.parse import urljoin

import lxml.html

from tests.support.mail import PUBLIC_URL


class Visitor:
    """Keeps a cookie and the page last shown, and follows redirects."""

    def __init__(self, rig, language="en"):
        self._rig = rig
        self.home = f"http://{rig.ops_address}/school/"
        self.cookie, self._language = "", language

    async def open(self, address="", form=None, *, status=200, headers=None):
        """Returns the page's text."""
        url = urljoin(self.home, address.replace(f"{PUBLIC_URL}/school/", ""))
        sent = {"Cookie": self.cookie, "Accept-Language": self._language} | (headers or {})
        method = "GET" if form is None else "POST"
        async with self._rig.http.request(method, url, data=form, headers=sent, allow_redirects=False) as response:
            self.body, self.headers = await response.read(), response.headers
        if "Set-Cookie" in self.headers:
            self.set_cookie = self.headers["Set-Cookie"]
            self.cookie = self.set_cookie.split(";")[0]
        if response.status in (303, 307):
            return await self.open(urljoin(url, self.headers["Location"]), status=status)
        assert response.status == status, (response.status, self.body.decode())
        if response.content_type != "text/html":
            return self.body
        self.page = lxml.html.fromstring(self.body.decode())
        return " ".join(self.page.body.text_content().split())

    def form(self, button):
        """The address and fields of the first form with that button."""
        form = self.page.xpath("//form[.//button[normalize-space() = $label]]", label=button)[0]
        return form.action, {name: value or "" for name, value in form.fields.items()}

    async def press(self, button, *, status=200, **fields):
        address, present = self.form(button)
        return await self.open(address, present | fields, status=status)

    async def follow(self, text):
        return await self.open(self.page.xpath("//a[contains(., $text)]/@href", text=text)[0])

    async def ask_for_link(self, mailbox, address):
        await self.open("link", {"email": address})
        return await link_to(mailbox, address)

    async def log_in(self, mailbox, address):
        await self.open(await self.ask_for_link(mailbox, address))
        return await self.press("Open my school's page")


async def link_to(mailbox, address):
    """Waits for the next log-in link to the address, past any other notices."""
    while not (found := re.search(r"\S+/school/log-in\?\S+", (await mailbox.next(address)).body)):
        pass
    return found[0]
