import asyncio
import multiprocessing
import ssl
import time
from contextlib import asynccontextmanager
from datetime import timedelta
from types import SimpleNamespace

import pytest
from aiosmtpd.smtp import AuthResult

from broker.clock import SteppedClock
from broker.context import Context
from broker.i18n import Text
from broker.policy.notices import NoticeKind
from broker.policy.programs.policy import Programs
from broker.policy.site import Site
from broker.services.notices import posting, sender
from broker.settings import Redis, Settings
from broker.store import connect
from broker.store.admin import embedded
from broker.store.records import notices
from tests.support.installation import Installation
from tests.support.mail import Mailbox
from tests.support.rig import MORNING, eventually


def context_with(store, settings):
    base = {"policies": ["taipower-schools"], "downstream": {"insecure": True}}
    return Context(Settings.model_validate(base | settings), Programs([]), store, SteppedClock(MORNING))


def draft(subject="Hello", kind=NoticeKind.CALLED, **options):
    return posting.Draft(kind, Text.of(subject), (Text.of(f"{subject}\n.\nBye"),), MORNING + timedelta(1), **options)


async def post(context, email, *drafts):
    site = Site("S1", "School", "V1", "shed", 1, email=email)
    async with context.store.transaction() as tx:
        context.store.sites.table.put(tx, site.id, site)
        return [notice_id for each in drafts for notice_id in posting.mail_school(context, tx, site, each)]


@asynccontextmanager
async def sending(context):
    task = asyncio.create_task(sender.run(context))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def notice_when(store, notice_id, condition=lambda notice: notice.finished_at):
    async def met():
        notice = await store.notices.table.get(notice_id)
        return condition(notice) and notice

    return await eventually(met)


async def test_restarts_and_a_second_replica_send_each_mail_once(store, mailbox):
    context = context_with(store, mailbox.settings)
    ids = await post(context, "a@school.example", *(draft(f"No. {number}") for number in range(120)))
    for least in (10, 40, 120):
        async with sending(context), sending(context):
            await eventually(lambda least=least: len(mailbox.mails) >= least)
    assert sorted(mail.headers["Message-ID"] for mail in mailbox.mails) == sorted(f"<{n}@example.org>" for n in ids)
    assert await store.notices.unsent("email") == 0


async def test_a_killed_worker_loses_no_mail_and_repeats_only_those_in_hand(tmp_path, mailbox, monkeypatch):
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        context = context_with(store, mailbox.settings)
        ids = await post(context, "a@school.example", *(draft(f"No. {number}") for number in range(10)))
        at_once = context.settings.notify.email.connections
        mailbox.answering.clear()
        worker = multiprocessing.get_context("spawn").Process(target=send_until_killed, args=(config, mailbox.settings))
        worker.start()
        try:
            await eventually(lambda: len(mailbox.mails) == at_once)
        finally:
            worker.kill()
            worker.join()
        mailbox.answering.set()
        in_hand = [mail.headers["Message-ID"] for mail in mailbox.mails]

        # The survivor's clock stands still, so that the dead worker's claims lapse only when the test says.
        clock = SimpleNamespace(time=lambda: now_s, monotonic=time.monotonic)
        now_s = time.time()
        monkeypatch.setattr(sender, "time", clock)
        async with sending(context):
            await eventually(lambda: len(mailbox.mails) == len(ids))
            assert len({mail.subject for mail in mailbox.mails}) == len(ids)
            now_s += 46
            assert {(await notice_when(store, each)).state for each in ids} == {"sent"}
    expected = [*(f"<{each}@example.org>" for each in ids), *in_hand]
    assert sorted(mail.headers["Message-ID"] for mail in mailbox.mails) == sorted(expected)


def send_until_killed(config, settings):
    async def run():
        async with connect(config) as store:
            await sender.run(context_with(store, settings))

    asyncio.run(run())


async def test_mail_outlasts_a_dead_server_unless_it_is_stale_or_superseded(store, mailbox):
    context = context_with(store, mailbox.settings)
    mailbox.stop()
    brief = posting.Draft(NoticeKind.CALLED, Text.of("Brief"), (), MORNING + timedelta(minutes=5))
    kept, stale, old = await post(context, "a@school.example", draft("Kept"), brief, draft("Old"))
    async with sending(context):
        for notice_id in (kept, stale, old):
            assert "cannot be reached" in (await notice_when(store, notice_id, lambda notice: notice.error)).error
    context.clock.advance(timedelta(minutes=5))
    async with store.transaction() as tx:
        await posting.supersede(context, tx, [old])
    await mailbox.start()
    async with sending(context):
        assert [(await notice_when(store, each)).state for each in (kept, stale, old)] == ["sent", "failed", "dropped"]
    assert [mail.subject for mail in mailbox.mails] == ["Kept"]


async def test_rejected_address_is_shown_and_blocks_no_other(store, mailbox):
    context = context_with(store, mailbox.settings)
    mailbox.replies = {"gone@school.example": "550 no such user", "full@school.example": "452 try later"}
    gone, full, good = await post(context, "gone@school.example, full@school.example, a@school.example", draft())
    async with sending(context):
        refused = await notice_when(store, gone)
        assert (refused.state, refused.error) == ("failed", "the mail server refused it: 550 no such user")
        assert (await notice_when(store, good)).state == "sent"
        assert (await notice_when(store, full, lambda notice: notice.error)).finished_at is None
        mailbox.replies.clear()
        assert (await notice_when(store, full)).state == "sent"
    assert [mail.recipients for mail in mailbox.mails] == [["a@school.example"], ["full@school.example"]]


async def test_names_stay_text_in_the_subject_and_the_body(store, mailbox):
    context = context_with(store, mailbox.settings)
    names = ["A\r\nBcc: x@other.example", "=?utf-8?q?a=0D=0ABcc:_x?=", "<b>大安</b>{0}%s" * 12, "A\u2028B"]
    await post(context, "a@school.example", *map(draft, names))
    async with sending(context):
        await eventually(lambda: len(mailbox.mails) == len(names))
    assert {mail.subject for mail in mailbox.mails} == {" ".join(name.split()) for name in names}
    assert {mail.body for mail in mailbox.mails} == {f"{name}\n.\nBye\n".replace("\r", "") for name in names}
    for mail in mailbox.mails:
        assert (mail.recipients, mail.headers["Bcc"]) == (["a@school.example"], None)
        assert mail.headers.get_content_type() == "text/plain"


async def test_log_in_link_goes_first_and_is_erased_and_a_removed_address_gets_nothing(store, mailbox, monkeypatch):
    settings = mailbox.settings
    settings["notify"]["email"]["connections"] = 1
    context = context_with(store, settings)
    (removed,) = await post(context, "former@school.example", draft())
    drafts = draft("Result", NoticeKind.RESULT), draft("Call"), draft("Link", NoticeKind.LOG_IN, private=True)
    result, _, link = await post(context, "a@school.example", *drafts)
    async with sending(context):
        await notice_when(store, result)
    assert [mail.subject for mail in mailbox.mails] == ["Link", "Call", "Result"]
    assert (await store.notices.table.get(removed)).state == "dropped"
    assert await store.notices.bodies.get(link) is None

    monkeypatch.setattr(notices, "KEPT", 1)
    await store.notices.trim()
    assert list(await store.notices.table.all()) == list(await store.notices.bodies.all()) == [result]


@pytest.mark.parametrize("scheme", ["smtp", "smtps"])
async def test_logs_in_over_tls_to_a_server_that_it_trusts(store, tmp_path, scheme):
    files = Installation(tmp_path / "keys", "ecc")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*(files.key_pair("vtn")[part] for part in ("cert", "key")))
    logins = []

    def authenticate(server, session, envelope, mechanism, login):
        logins.append(tuple(login))
        return AuthResult(success=True)

    starttls = {"tls_context": tls, "require_starttls": True} if scheme == "smtp" else {"auth_require_tls": False}
    mailbox = Mailbox(authenticator=authenticate, **starttls)
    await mailbox.start(tls if scheme == "smtps" else None)
    email = {"url": f"{scheme}://dr%40example.org:p%2Fw@127.0.0.1:{mailbox.port}", "sender": "需量 <dr@example.org>"}
    context = context_with(store, {"notify": {"email": email}})
    (notice_id,) = await post(context, "a@school.example", draft())
    async with sending(context):
        assert "certificate" in (await notice_when(store, notice_id, lambda notice: notice.error)).error
    assert not logins
    async with sending(context_with(store, {"notify": {"email": email | {"ca": files.pki.ca}}})):
        assert (await mailbox.next("a@school.example")).headers["From"] == "需量 <dr@example.org>"
    assert logins == [(b"dr@example.org", b"p/w")]
    mailbox.stop()


async def test_operators_channel_is_tried_again_and_its_secret_is_not_stored(store, webhook):
    context = context_with(store, {"notify": {"operators": [webhook.url, "nosuchservice://s3cret"]}})
    webhook.status = 503
    async with store.transaction() as tx:
        hook, unknown = posting.tell_operators(context, tx, draft("<b>Hello</b>"))
    async with sending(context):
        assert "503" in (await notice_when(store, hook, lambda notice: notice.error)).error
        assert (await notice_when(store, unknown)).state == "failed"
        assert "s3cret" not in repr(await store.notices.table.all())
        webhook.status = 200
        await notice_when(store, hook)
    assert webhook.titles == ["<b>Hello</b>"]


async def test_two_replicas_keep_a_channels_notices_in_order_through_a_retry(store, webhook):
    context = context_with(store, {"notify": {"operators": [webhook.url]}})
    webhook.status, ids = 503, []
    async with store.transaction() as tx:
        for title in "ABCD":
            ids += posting.tell_operators(context, tx, draft(title, after=tuple(ids)))
    async with sending(context), sending(context):
        await notice_when(store, ids[0], lambda notice: notice.error)
        webhook.status = 200
        sent = [await notice_when(store, each) for each in ids]
    assert webhook.titles == list("ABCD")
    assert [notice.attempts for notice in sent[1:]] == [1, 1, 1]
