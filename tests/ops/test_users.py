"""Logging in by name, keeping users, and publishing the pages."""

import asyncio
import ssl
from datetime import timedelta
from unittest.mock import ANY

import aiohttp
from playwright.async_api import expect

from tests.ops.console.browsing import MARKUP, confirm, fill, press, shows
from tests.support.admin import PAID, PASSWORD, Admin, add_user, as_user, logged_in, played_shed
from tests.support.rig import TOKEN, free_address, site


async def attempt(rig, name, password="not the password", **headers):
    stranger = Admin(rig, None)
    reply = await stranger("POST", "session", {"name": name, "password": password}, status=ANY, headers=headers)
    return stranger.status, reply


async def test_an_admin_keeps_users_whose_sessions_end_with_a_reset_or_removal(rig):
    admin = await as_user(rig, "admin")
    password = (await admin("POST", "users", {"name": "Mei.林", "role": "viewer"}))["password"]
    assert (await rig.store.users.get("mei.林")).password_hash.startswith("$argon2id$")
    mei = await logged_in(rig, " ＭＥＩ.林", password)
    await mei("POST", "sites", site(4), status=403)
    await admin("PUT", "users/Mei.林", {"role": "operator", "groups": []})
    await mei("POST", "sites", site(4))

    new_password = (await admin("POST", "users/Mei.林/reset"))["password"]
    await mei("GET", "sites", status=401)
    assert (await attempt(rig, "Mei.林", password))[0] == 401
    mei, elsewhere = [await logged_in(rig, "Mei.林", new_password) for _ in range(2)]
    change = {"old_password": "wrong", "password": PASSWORD}
    assert (await mei.refusal(422, "PUT", "session/password", change))[0] == "old_password"
    await mei("PUT", "session/password", change | {"old_password": new_password})
    await elsewhere("GET", "sites", status=401)

    mei = await logged_in(rig, "Mei.林")
    await admin("DELETE", "users/Mei.林")
    await add_user(rig, "Mei.林", "viewer")
    await mei("GET", "sites", status=401)
    trail = [(each["user"], each["action"]) for each in (await admin.get("audit", limit=4))["items"]]
    assert trail == [
        ("admin", "user.remove"),
        ("Mei.林", "user.password"),
        ("admin", "user.reset"),
        ("Mei.林", "site.add"),
    ]


async def test_bad_users_are_refused_and_no_admin_reaches_beyond_their_own_rights(rig):
    admin, county = await as_user(rig, "admin"), await as_user(rig, "admin", "north")
    names = [{"name": name} for name in ("", " ", "..", "a/b", "a\nb", "\ud800", "x" * 101, "ADMIN")]
    for bad in (*names, {"password": "short"}, {"password": ""}, {"groups": [" "]}, {"role": "root"}):
        field, _ = await admin.refusal(422, "POST", "users", {"name": "new", "role": "viewer"} | bad)
        assert field in bad
    await admin.refusal(409, "DELETE", "users/admin")
    await Admin(rig).refusal(403, "GET", "users")
    for groups in ([], ["north", "south"]):
        await county.refusal(403, "POST", "users", {"name": "new", "role": "viewer", "groups": groups})
    await county.refusal(404, "POST", "users/admin/reset")
    await county("POST", "users", {"name": "new", "role": "viewer", "groups": ["north"]})
    assert await county.items("users", "name") == ["admin north", "new"]
    for body in ({}, {"name": "admin"}, {"name": "admin", "password": PASSWORD, "token": TOKEN}):
        await Admin(rig, None).refusal(422, "POST", "session", body)
    assert (await attempt(rig, "\ud800", "\ud800"))[0] == 401


async def test_failures_slow_a_log_in_alike_whether_or_not_the_name_exists(make_rig):
    rig = await make_rig(settings={"ops": {"proxies": ["127.0.0.1"]}})
    await add_user(rig, "mei", "viewer")
    assert await attempt(rig, "mei") == await attempt(rig, "nobody")
    for name in ("mei", "nobody"):
        at_once = await asyncio.gather(*(attempt(rig, name) for _ in range(7)))
        assert sorted(status for status, _ in at_once) == [401] * 4 + [429] * 3
    assert (await attempt(rig, "mei", PASSWORD))[0] == 429
    assert (await attempt(rig, "mei", PASSWORD, **{"X-Forwarded-For": "192.0.2.7"}))[0] == 200
    rig.advance_to(rig.clock.now() + timedelta(minutes=1))
    assert [(await attempt(rig, "mei", PASSWORD))[0] for _ in range(3)] == [200] * 3

    guesser = Admin(rig, None)
    for _ in range(100):
        await guesser("POST", "session", {"token": "wrong"}, status=ANY)
    assert guesser.status == 429 and int(guesser.headers["Retry-After"]) <= 5


async def test_the_public_port_serves_the_pages_over_tls_once_there_is_a_user_and_never_the_metrics(make_rig):
    rig = await make_rig(start=False)
    ops = {"token": None, "tls": rig.files.key_pair("vtn"), "public_listen": str(free_address())}
    await rig.restart({"ops": ops})
    trust = ssl.create_default_context(cafile=rig.files.pki.ca)

    async def status(url):
        async with rig.http.get(url, ssl=trust) as response:
            return response.status

    home = f"https://{rig.public_address}"
    assert await status(home) == 404
    await add_user(rig, "mei", "viewer")
    assert [await status(f"{home}/{path}") for path in ("", "metrics", "healthz", "readyz")] == [200, 404, 404, 404]
    assert await status(f"http://{rig.ops_address}/metrics") == 200
    async with aiohttp.request("GET", f"http://{rig.ops_address}/") as plain:
        assert plain.status == 200
    async with rig.http.post(f"{home}/api/v1/session", json={"name": "mei", "password": PASSWORD}, ssl=trust) as reply:
        assert "Secure" in reply.headers["Set-Cookie"]

    await rig.restart({"ops": {"public_listen": None}})
    assert await status(f"https://{rig.ops_address}/metrics") == 200


async def log_in(page, name, password):
    await page.locator("[name=user]").fill(name)
    await page.locator("[name=password]").fill(password)
    await page.keyboard.press("Enter")


async def test_in_the_console_an_admin_adds_a_county_which_sees_only_its_own(make_rig, open_console):
    sites = [site(1, capacity_kw=200), site(2, group="北縣", capacity_kw=600), site(3, capacity_kw=1200)]
    rig = await make_rig(policy=PAID, sites=sites)
    key, name = await played_shed(rig), MARKUP
    await add_user(rig, "root", "admin")
    page = await open_console(rig, "users", token=None)
    await log_in(page, "root", PASSWORD)
    await press(page, "Add a user")
    await fill(page, user=name)
    await page.locator("dialog [name=role]").select_option("operator")
    await page.get_by_label("北縣").check()
    await press(page, "Save")
    password = await page.locator("dialog pre").inner_text()
    await confirm(page, "Done")
    await shows(page, name, "Operator")
    await press(page, "Log out")
    await log_in(page, name, password)
    await shows(page, name, within="header")

    refused = []
    page.on(
        "response", lambda reply: reply.status in (403, 404) and "/users" not in reply.url and refused.append(reply.url)
    )
    tabs = [await tab.get_attribute("href") for tab in await page.locator("nav a").all()]
    assert "#/users" not in tabs and "#/system" not in tabs
    for place in (*tabs, "#/schools/S002", f"#/events/{key}"):
        await page.goto(f"http://{rig.ops_address}/{place}")
        await expect(page.locator(f"nav [aria-current][href='{'/'.join(place.split('/')[:2])}']")).to_be_visible()
        await expect(page.locator("main h1")).to_be_visible()
        await expect(page.get_by_role("button", name="Start a drill")).to_have_count(0)
    await shows(page, "Delivered 100% of target", "Your schools only")
    assert not refused
