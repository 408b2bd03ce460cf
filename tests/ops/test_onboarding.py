"""The download for a school's vendor, and the checklist."""

import io
import re
import ssl
import zipfile

import lxml.html
from playwright.async_api import expect

from broker.jobs.learn import learn
from broker.settings import Limits
from broker.simulator.school import School
from broker.transport.http.client import HttpClient
from tests.oadr3.support.schools import with_listener
from tests.ops.console.browsing import press, shows
from tests.support.admin import PAID, Admin, as_user
from tests.support.rig import QUARTER, eventually, site

SITES = [
    site(1, fingerprint="", name="<i>大安</i>國小", group="北縣"),
    site(2, profile="3.1", fingerprint="", language="en", group="北縣"),
    site(3, profile="manual", fingerprint="", email="3@a.example", group="南縣"),
    site(4, fingerprint="", push_url="https://127.0.0.1:1/OpenADR2/Simple/2.0b", group="北縣"),
]


def unpacked(content):
    """The files by name, and the sheet's facts."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    files = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = lxml.html.fromstring(files["README.html"])
    return files, {row[0].text_content(): row[1].text_content() for row in sheet.iter("tr")}


async def download(api, site_id, **options):
    return unpacked(await api("POST", f"sites/{site_id}/onboarding", options))


async def tls_rig(make_rig):
    return await make_rig(tls=True, sites=SITES, settings=with_listener({"upstream": None}))


async def stored(rig):
    db = rig.store.db
    hashes = [await db.call("HGETALL", name) for name in ("oadr:sites", "oadr:clients")]
    return str([hashes, await db.call("LRANGE", "oadr:audit", 0, -1)])


async def test_a_vendor_connects_with_nothing_but_the_download(make_rig, tmp_path):
    rig = await tls_rig(make_rig)
    api = Admin(rig)
    files, facts = await download(api, "S001")
    assert files.keys() == {"README.html", "ca.crt", "school.crt", "school.key"}
    assert facts["學校"] == "<i>大安</i>國小 (S001)"
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    tls = ssl.create_default_context(cafile=tmp_path / "ca.crt")
    tls.load_cert_chain(tmp_path / "school.crt", tmp_path / "school.key")
    async with HttpClient(tls, timeout_s=30, limits=Limits()) as client:
        await School(facts["venID"], client.link(facts["VTN 網址"]), rig.clock).step()
    assert (await api.get("sites/S001"))["link"] == "online"

    again, _ = await download(api, "S001")
    assert again.keys() == {"README.html", "ca.crt"}
    assert (await api.get("sites/S001"))["fingerprints"] == [facts["VEN 憑證指紋"]]
    _, second = await download(api, "S001", credential="rotate", key_type="ecc", language="en")
    assert (await api.get("sites/S001"))["fingerprints"] == [facts["VEN 憑證指紋"], second["Fingerprint of the VEN"]]
    assert "two certificates" in (await api.refusal(422, "POST", "sites/S001/onboarding", {"credential": "rotate"}))[1]

    async def token_status(secret):
        form = {"grant_type": "client_credentials", "client_id": facts["Client ID"], "client_secret": secret}
        trusting = ssl.create_default_context(cadata=files["ca.crt"])
        async with rig.http.post(facts["Token address"], data=form, ssl=trusting) as response:
            return response.status

    key = files["school.key"].splitlines()[1]
    files, facts = await download(api, "S002")
    first = files["client-secret.txt"]
    assert "client-secret.txt" not in (await download(api, "S002"))[0]
    rotated = (await download(api, "S002", credential="rotate"))[0]["client-secret.txt"]
    assert [await token_status(each) for each in (first, rotated, first)] == [200, 200, 401]
    assert not re.search("|".join(map(re.escape, (key, first, rotated))), await stored(rig) + files["README.html"])
    actions = [each.action for each in reversed(await rig.store.audit.latest(0, 100))]
    assert [each for each in actions if each.startswith(("certs", "credentials"))] == [
        *("certs.issue", "certs.rotate", "credentials.issue", "credentials.rotate")
    ]
    assert actions.count("site.onboarding") == 6
    assert (await download(api, "S003"))[0].keys() == {"README.html"}


async def test_the_sheet_gives_the_public_address_where_one_is_set(make_rig):
    rig = await make_rig(
        sites=SITES[:1], settings={"upstream": None, "downstream": {"public_url": "https://vtn.example/"}}
    )
    files, facts = await download(Admin(rig), "S001")
    assert (files.keys(), facts["VTN 網址"]) == ({"README.html"}, "https://vtn.example/OpenADR2/Simple/2.0b")


async def test_no_credential_is_issued_that_should_not_be(make_rig):
    rig = await tls_rig(make_rig)
    api, county, viewer = Admin(rig), await as_user(rig, "operator", "北縣"), await as_user(rig, "viewer")
    await viewer("POST", "sites/S001/onboarding", status=403)
    await county("POST", "sites/S003/onboarding", status=404)
    assert "push host" in (await county.refusal(403, "POST", "sites/S004/onboarding"))[1]
    assert await county.items("onboarding", "site_id") == ["S001", "S002", "S004"]
    assert (await county.get("onboarding"))["lacking"]["credential"] == 3

    await api("DELETE", "sites/S002")
    assert "retired" in (await api.refusal(422, "POST", "sites/S002/onboarding"))[1]
    rig.context.settings.downstream.tls.ca.with_suffix(".key").unlink()
    assert "certs issue" in (await api.refusal(422, "POST", "sites/S001/onboarding"))[1]
    assert (await download(api, "S001", credential="none"))[0].keys() == {"README.html", "ca.crt"}
    assert not any(each.fingerprints for each in await rig.store.sites.all())


async def test_the_checklist_follows_a_school_from_its_credential_to_a_drill(make_rig, open_console):
    sites = [site(1), *SITES[1:3]]
    rig = await make_rig(tls=True, sites=sites, policy=PAID, settings=with_listener({"upstream": None}))
    api = Admin(rig)

    async def steps():
        return [list(each.values()) for each in await api.items("onboarding", "steps")]

    assert await steps() == [
        [True, False, False, False, False],
        [False, False, False, False, None],
        [True, None, False, False, False],
    ]
    school = await rig.school("S001")
    assert (await steps())[0] == [True, True, False, False, False]
    await school.report(rig.at("08:00"), QUARTER, 50)
    await learn(rig.context, "shed")
    assert (await steps())[0] == [True, True, True, False, False]
    await school.report(rig.at("08:00", -1), QUARTER, *[50] * 64)
    await learn(rig.context, "shed")
    drill = {
        "program": "shed",
        "drill": True,
        "start": rig.at("10:00").isoformat(),
        "intervals": [{"duration": "PT30M", "value": 300}],
    }
    await api("POST", "events", drill)
    await rig.dispatch(school)
    await eventually(lambda: rig.store.dispatches.of_site("S003"))
    assert (await steps())[0] == [True, True, True, True, False]
    rig.advance_to("10:31")
    assert [each[-1] for each in await steps()] == [True, None, False], "the manual school never accepted"
    assert await api.items("onboarding", "site_id", lacking="none") == ["S001"]
    assert await api.items("onboarding", "site_id", lacking="credential") == ["S002"]

    page = await open_console(rig, "schools")
    await press(page, "Onboarding")
    await shows(page, "Ready: 1 of 3 schools", "Passed a drill")
    await page.get_by_role("button", name="No credential").click()
    await expect(page.locator("tbody tr")).to_have_count(1)
    await press(page, "Download")
    await page.get_by_role("dialog").wait_for()
    async with page.expect_download() as saved:
        await press(page.get_by_role("dialog"), "Download")
    assert "client-secret.txt" in unpacked((await (await saved.value).path()).read_bytes())[0]
    await shows(page, "No school matches.")
