"""The `users` commands, beside a running broker."""

import json

from tests.support.admin import PASSWORD, Admin, logged_in
from tests.support.command import oadr_broker
from tests.support.rig import site


async def test_a_user_is_added_listed_reset_and_removed_while_the_broker_runs(make_rig):
    rig = await make_rig(sites=[site(1, group="north"), site(2, group="south")])

    def users(*arguments, **options):
        return oadr_broker("users", *arguments, "--config", rig.files.config, **options)

    groups, typed = ("--group", "north", "--group", "suoth"), f"{PASSWORD}\r\n".encode()
    added = await users("add", "mei", "--role", "viewer", *groups, "--password-stdin", stdin=typed)
    assert "south" in added.err and not added.out
    mei = await logged_in(rig, "mei")
    assert await mei.items("sites", "site_id") == ["S001"]
    assert json.loads((await users("list", "--json")).out) == [
        {"name": "mei", "role": "viewer", "groups": ["north", "suoth"]}
    ]
    password = (await users("reset", "MEI")).out.strip()
    await mei("GET", "sites", status=401)
    mei = await logged_in(rig, "mei", password)
    await users("remove", "mei")
    await mei("GET", "sites", status=401)
    assert (await Admin(rig).items("audit", "action"))[:3] == ["user.remove", "user.reset", "user.add"]
