"""Whoever is turned away, and whatever is not read, is listed for the operator; so is each certificate's end."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest
from playwright.async_api import expect

from broker.oadr2 import wire
from tests.support.admin import Admin
from tests.support.pki import Pki
from tests.support.rig import eventually, site


async def poll_with(rig, tls, url=None):
    context = ssl.create_default_context(cafile=rig.files.pki.ca)
    if tls:
        context.load_cert_chain(tls.cert, tls.key)
    body, headers = wire.encode(wire.Poll("VEN_S001")), {"Content-Type": "application/xml"}
    with suppress(aiohttp.ClientError):
        async with rig.http.post(url or f"{rig.url}/OadrPoll", data=body, headers=headers, ssl=context) as response:
            await response.read()


async def listed(rig, count):
    async def by_cause():
        found = {each["cause"]: each for each in (await Admin(rig).get("refusals"))["items"]}
        return len(found) == count and found

    return await eventually(by_cause)


async def test_each_kind_of_refusal_is_listed_with_who_it_was(make_rig, tmp_path, open_console):
    rig = await make_rig(tls=True, settings={"upstream": None})
    unlisted = rig.files.pki.issue("new")
    await poll_with(rig, None)
    await poll_with(rig, unlisted.tls)
    await poll_with(rig, unlisted.tls)
    await poll_with(rig, rig.files.pki.issue("old", valid_for=timedelta(days=-1)).tls)
    await poll_with(rig, Pki(tmp_path / "other", "Other CA").issue("foreign").tls)
    await rig.post("OadrPoll", wire.Poll("VEN_S001"), site_id="S002")
    await rig.post("OadrPoll", b"<html/>", site_id="S003")
    await rig.post("/wrong/place", b"<a/>", site_id="S003")

    found = await listed(rig, 7)
    assert set(found) == {"no_certificate", "unlisted", "expired", "untrusted", "wrong_ven_id", "unreadable", "path"}
    assert {each["address"] for each in found.values()} == {"127.0.0.1"}
    assert (found["unlisted"]["fingerprint"], found["unlisted"]["count"]) == (unlisted.fingerprint, 2)
    assert "VEN_S001" in found["unlisted"]["detail"]
    assert [found[cause]["site_id"] for cause in ("unlisted", "wrong_ven_id", "unreadable")] == [None, "S002", "S003"]
    assert "html is not a message" in found["unreadable"]["detail"]

    page = await open_console(rig, "system", locale="zh-TW")
    for text in (unlisted.fingerprint, "憑證已過期", "第2國小"):
        await expect(page.locator("main")).to_contain_text(text)


async def test_what_is_turned_away_at_the_utilitys_port_is_listed_too(make_rig):
    rig = await make_rig(tls=True, upstream="push")
    await rig.registered()
    url = f"{rig.settings['upstream']['push']['address']}/EiEvent"
    await poll_with(rig, None, url)
    await poll_with(rig, rig.files.pki.issue("stranger").tls, url)
    found = await listed(rig, 2)
    assert {cause: each["face"] for cause, each in found.items()} == dict.fromkeys(
        ("no_certificate", "unlisted"), "upstream"
    )


async def test_a_flood_of_one_kind_is_bounded_and_hides_no_other(make_rig):
    rig = await make_rig(settings={"upstream": None})
    await rig.post("OadrPoll", b"<html/>")
    for name in "ab":
        for number in range(60):
            await rig.post("OadrPoll", wire.Poll(f"{name}{number}"))
        await rig.store.refusals.flush(rig.clock.now())
    causes = await Admin(rig).items("refusals", "cause", limit=200)
    assert (causes.count("unlisted"), causes.count("unreadable")) == (50, 1)


async def test_a_schools_certificate_is_in_the_expiry_metric_until_it_is_renewed(make_rig):
    rig = await make_rig(tls=True, settings={"upstream": None}, start=False)
    old, new = (rig.files.pki.issue("S001", valid_for=timedelta(days=days)) for days in (10, 400))
    rig.sites = [site(1, fingerprint=f"{old.fingerprint} {new.fingerprint}")]
    await rig.start()

    async def days_left():
        at_s = await rig.metric("certificate_expiry_timestamp_seconds", setting="schools")
        return (at_s - datetime.now(UTC).timestamp()) / 86_400

    for issued, days in ((old, 10), (new, 400)):
        await poll_with(rig, issued.tls)

        async def shown(days=days):
            return await days_left() == pytest.approx(days, abs=1)

        await eventually(shown)
        assert await Admin(rig).items("certificates", "fingerprint") == [issued.fingerprint]
