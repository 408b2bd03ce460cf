"""An OpenADR 3 school's secret, from its page in the console."""

from tests.oadr3.support.schools import SITES, RestSchool, with_listener
from tests.ops.console.browsing import confirm, press, shows
from tests.support.rig import TOKEN


async def test_a_secret_is_issued_shown_once_rotated_and_revoked(make_rig, open_console):
    rig = await make_rig(settings=with_listener({"upstream": None}), sites=SITES)
    page = await open_console(rig, "schools/S002")

    async def new_secret(label):
        await press(page, label)
        await press(page.get_by_role("dialog"), label)
        secret = await page.locator("dialog pre").nth(1).inner_text()
        await confirm(page, "I have copied it")
        return secret

    await shows(page, "None, so the school cannot connect.")
    school = RestSchool(rig, "3.1", "VEN_S002", await new_secret("Issue a secret"))
    await school.log_in()
    await shows(page, "POST /auth/token", "3.1 · polls")
    assert school.secret not in await page.content()

    assert await new_secret("Rotate the secret") != school.secret
    await shows(page, "Earlier secret")
    await school.get("/events")

    await confirm(page, "Revoke the secret", opener="Revoke the secret")
    await school.get("/events", 401)
    actions = [each.action for each in await rig.store.audit.latest(0, 3)]
    assert actions == ["credentials.revoke", "credentials.rotate", "credentials.issue"]

    url = f"http://{rig.ops_address}/api/v1/sites/S003/credentials"
    async with rig.http.post(url, headers={"Authorization": f"Bearer {TOKEN}"}) as refused:
        assert refused.status == 409
