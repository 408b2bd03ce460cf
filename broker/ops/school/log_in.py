"""The pages by which a contact asks for a link, spends it, and logs out.

Opening a link only shows a button, so a mail scanner spends nothing. A request for a link gets the same answer whether
or not the address is known.
"""

import logging
import unicodedata

from starlette.background import BackgroundTask
from starlette.responses import Response

from broker.i18n import Text
from broker.mail_address import normal_address
from broker.ops.school.page_request import PageRequest
from broker.policy.timeline import MINUTE
from broker.store import Unavailable

log = logging.getLogger(__name__)


def ask_for_address(request: PageRequest, status: int = 200, error: Text | None = None) -> Response:
    return request.render("log_in", status, error=error, address=request.form.get("email", ""))


async def send_link(request: PageRequest) -> Response:
    """Answers before it looks the address up, so that not even the time taken tells whether it is known."""
    try:
        # A Chinese keyboard may type full-width letters.
        address = normal_address(unicodedata.normalize("NFKC", request.form.get("email", "")).strip())
    except ValueError:
        return ask_for_address(request, 422, Text("school.not_an_address"))
    await request.log_ins.count_request(address, request.remote_address)

    async def send() -> None:
        try:
            await request.log_ins.send_link(address)
        except Unavailable as error:
            log.warning("a log-in link was not sent", extra={"error": str(error)})

    response = request.render("link_sent", minutes=request.context.store.school_log_ins.links.lifetime // MINUTE)
    response.background = BackgroundTask(send)
    return response


async def open_link(request: PageRequest) -> Response:
    """Only offers a button, since mail scanners open every link."""
    token = request.query.get("token", "")
    if await request.log_ins.is_link_valid(token):
        return request.render("open_link", token=token)
    return _link_is_spent(request)


async def spend_link(request: PageRequest) -> Response:
    if session := await request.log_ins.spend_link(request.form.get("token", "")):
        return request.redirect(session, school=None)
    return _link_is_spent(request)


async def log_out(request: PageRequest) -> Response:
    if request.contact:
        request.check_form()
        await request.log_out()
    return request.redirect("", school=None)


def _link_is_spent(request: PageRequest) -> Response:
    """People keep the mail as their bookmark, so one who is still logged in goes straight on."""
    return request.redirect() if request.contact else ask_for_address(request, 410, Text("school.link_is_spent"))
