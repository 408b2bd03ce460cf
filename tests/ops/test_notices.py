from broker.i18n import Text
from broker.policy.notices import NoticeKind
from broker.services.notices import posting
from tests.ops.console.browsing import MARKUP, confirm, fill, press, shows
from tests.support.admin import BOTH_TOKENS, READ_ONLY_TOKEN, Admin, as_user
from tests.support.installation import merged
from tests.support.rig import eventually, site

SITES = [
    site(1, name=MARKUP, email="one@school.example", profile="manual", group="north"),
    site(2, email="gone@school.example", profile="manual", language="en", group="south"),
    site(3),
]


async def test_the_console_shows_what_was_sent_and_what_failed_and_sends_a_test(make_rig, open_console, mailbox):
    mailbox.replies["gone@school.example"] = "550 <b>no such user</b>"
    rig = await make_rig(settings=mailbox.settings, sites=SITES)
    await Admin(rig)("POST", "events", {"program": "shed", "intervals": [{"duration": "PT1H", "value": 100}]})
    drill = await mailbox.next("one@school.example")
    assert drill.subject.startswith(f"【演練】{MARKUP}")
    assert drill.body.startswith("這是演練")

    page = await open_console(rig, "notices")
    await page.get_by_text("one@school.example", exact=True).click()
    await shows(page, MARKUP, "這是演練", "the mail server refused it: 550 <b>no such user</b>")
    assert await page.locator("main img").count() == 0
    assert await rig.metric("notices_total", channel="email", outcome="failed") == 1

    await press(page, "Send a test mail")
    await fill(page, site_id="S003")
    await press(page.get_by_role("dialog"), "Send")
    await shows(page, "S003 has no email address", within="dialog")
    await fill(page, site_id="S001")
    await confirm(page, "Send")
    assert (await mailbox.next("one@school.example")).subject == "測試通知"

    await page.set_viewport_size({"width": 390, "height": 800})
    await press(page, "中文")
    await shows(page, "郵件伺服器拒收", "測試通知")
    assert await page.evaluate("document.documentElement.scrollWidth") <= 390


async def test_who_may_read_which_notice(make_rig, mailbox):
    inbox = {"notify": {"email": {"url": "inbox://", "sender": "dr@example.org"}, "operators": ["inbox://"]}}
    rig = await make_rig(settings=merged(BOTH_TOKENS, inbox), sites=SITES)
    admin, north = Admin(rig), await as_user(rig, "operator", "north")
    link = posting.Draft(NoticeKind.LOG_IN, Text.of("Link"), (Text.of("secret"),), rig.at("10:00"), private=True)
    async with rig.store.transaction() as tx:
        posting.mail_school(rig.context, tx, await rig.store.sites.table.get("S001"), link)
    await admin("POST", "notices/test", {})
    await admin("POST", "notices/test", {"site_id": "S002"})
    await north("POST", "notices/test", {}, status=403)
    await north("POST", "notices/test", {"site_id": "S002"}, status=404)

    async def all_sent():
        return (await admin.get("notices"))["counts"]["sent"] == 3

    await eventually(all_sent)
    assert await north.items("notices", "body") == ["secret"]
    assert await Admin(rig, READ_ONLY_TOKEN).items("notices", "body", site_id="S001") == [None]
    await rig.restart(mailbox.settings)
    assert await admin.items("notices", "body", site_id="S001") == [None]
