"""The admin API of a rig, as a script would use it."""

from broker.oadr2 import wire
from broker.services import users
from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, TOKEN, eventually

PASSWORD = "correct horse 電池"
READ_ONLY_TOKEN = "looking-token"
BOTH_TOKENS = {"ops": {"read_only_token": READ_ONLY_TOKEN}}
PAID = [
    {"id": "shed", "strategy": "split", "match": {"mrid": "x-TPC-01"}, "value_means": "reduction"}
    | {"rate_per_kwh": 10, "baseline": {"days": 1}, "hours_per_period": 8}
]


class Admin:
    def __init__(self, rig, token=TOKEN):
        self._rig = rig
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def __call__(self, method, path, body=None, *, status=None, headers=None, **query):
        """The answer's JSON or bytes. Its status must be `status`, or without it a success."""
        content = {"data": body} if isinstance(body, bytes) or hasattr(body, "__aiter__") else {"json": body}
        url, headers = f"http://{self._rig.ops_address}/api/v1/{path}", self._headers | (headers or {})
        params = {name: str(value) for name, value in query.items()}
        async with self._rig.http.request(method, url, params=params, headers=headers, **content) as response:
            self.headers, self.status = response.headers, response.status
            answer = await (response.json() if response.content_type == "application/json" else response.read())
        assert response.status == status if status else response.ok, (response.status, answer)
        return answer

    async def get(self, path, **query):
        return await self("GET", path, **query)

    async def items(self, path, field, **query):
        return [item[field] for item in (await self.get(path, **query))["items"]]

    async def refusal(self, status, method, path, body=None, **query):
        """The field and cause of the only error."""
        (error,) = (await self(method, path, body, status=status, **query))["errors"]
        return error["field"], error["cause"]


async def add_user(rig, name, role, *groups):
    async with rig.store.transaction() as tx:
        await users.add(rig.context, tx, name, role, groups, PASSWORD)


async def logged_in(rig, name, password=PASSWORD):
    """The API as a user's browser would use it."""
    browser = Admin(rig, None)
    session = await browser("POST", "session", {"name": name, "password": password})
    browser._headers = {"Cookie": browser.headers["Set-Cookie"].split(";")[0], "X-CSRF-Token": session["csrf_token"]}
    return browser


async def as_user(rig, role, *groups):
    """The API as a new user, who is named after their role and groups."""
    name = " ".join([role, *groups])
    await add_user(rig, name, role, *groups)
    return await logged_in(rig, name)


async def played_shed(rig):
    """Under PAID, an hour's shed of 900 kW from 10:00, which S001 declines. S002 delivers, and S003 hardly does."""
    schools = await rig.schools()
    for school in schools:
        await school.report(rig.at("09:00", -1), QUARTER, *[500] * 8)
    schools[0].decide = lambda _: wire.OptType.OPT_OUT
    rig.utility.issue(shed_event(rig.at("10:00"), kw=900))
    await rig.dispatch(schools[0])
    for school, share_kw in zip(schools[1:], (300, 600), strict=True):
        await rig.dispatch(school, lambda event, kw=share_kw: event.signals[0].intervals[0].value == kw)
    rig.advance_to("11:01")
    for school, used_kwh in zip(schools, (500, 425, 475), strict=True):
        await school.report(rig.at("09:00"), QUARTER, *[500] * 4, *[used_kwh] * 4)
    rig.advance_to("11:05")
    (key,) = await Admin(rig).items("events", "event_key")

    async def settled():
        found = await rig.store.settlements.table.get(key)
        return found and found.over and found.totals.delivered_kwh == 400

    await eventually(settled)
    return key
