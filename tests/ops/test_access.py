"""Who may use the operator's port, and what it says to those who may not."""

import json
import re
from pathlib import Path

from broker.ops.web import openapi
from tests.support.admin import BOTH_TOKENS, READ_ONLY_TOKEN, Admin
from tests.support.rig import TOKEN, site

OPERATIONS = [
    (method.upper(), re.sub(r"{\w+}", "x", path.removeprefix("/api/v1/")))
    for path, methods in openapi()["paths"].items()
    for method in methods
]


async def log_in(rig, token=TOKEN):
    """The headers with which a browser would go on."""
    stranger = Admin(rig, None)
    session = await stranger("POST", "session", {"token": token})
    cookie, *attributes = stranger.headers["Set-Cookie"].split("; ")
    assert {"HttpOnly", "SameSite=strict"} <= set(attributes) and token not in cookie
    return {"Cookie": cookie, "X-CSRF-Token": session["csrf_token"]}


def test_the_openapi_file_is_current():
    shipped = json.loads((Path(__file__).parents[2] / "schemas/openapi.json").read_text())
    assert shipped == openapi(), "run: python -m broker.ops.web > schemas/openapi.json"


async def test_every_operation_needs_a_token_and_every_change_the_operators(make_rig):
    rig = await make_rig(settings=BOTH_TOKENS)
    reader = Admin(rig, READ_ONLY_TOKEN)
    assert len(OPERATIONS) > 30
    for method, path in OPERATIONS:
        if (method, path) != ("POST", "session"):
            for token in (None, TOKEN[:-1], "權杖"):
                assert (await Admin(rig, token).refusal(401, method, path))[0] == "Authorization"
        if method != "GET" and not path.startswith("session"):
            assert "read-only" in (await reader.refusal(403, method, path))[1]
    assert await reader.items("sites", "site_id") == ["S001", "S002", "S003"]


async def test_without_a_configured_token_only_metrics_and_health_are_served(make_rig):
    rig = await make_rig(settings={"ops": {"token": None}})
    served = {}
    for path in ("metrics", "healthz", "readyz", "", "?token=", "console/main.js", "api/v1/sites"):
        async with rig.http.get(f"http://{rig.ops_address}/{path}") as response:
            served[path] = response.status
    assert [path for path, status in served.items() if status != 404] == ["metrics", "healthz", "readyz"]


async def test_a_cookie_changes_nothing_without_its_csrf_token_and_ends_at_log_out(rig):
    browser, headers = Admin(rig, None), await log_in(rig)
    for csrf_token in ("", (await log_in(rig))["X-CSRF-Token"]):
        forged = headers | {"X-CSRF-Token": csrf_token}
        assert (await browser.refusal(403, "POST", "sites", site(4), headers=forged))[0] == "X-CSRF-Token"
    await browser("POST", "sites", site(4), headers=headers)
    assert await browser.items("audit", "via", headers=headers) == ["console", "broker"]
    await browser("DELETE", "session", headers=headers)
    await browser("GET", "sites", headers=headers, status=401)


async def test_a_log_in_holds_in_another_process_until_the_token_changes(rig):
    headers = await log_in(rig)
    await rig.restart()
    await Admin(rig, None)("POST", "sites", site(4), headers=headers)
    await rig.restart({"ops": {"token": "a-new-token"}})
    await Admin(rig, None)("GET", "sites", headers=headers, status=401)


async def test_errors_are_json_that_names_the_field(api):
    as_json = {"Content-Type": "application/json"}
    assert (await api.refusal(422, "GET", "sites", limit=0))[0] == "limit"
    assert (await api.refusal(422, "GET", "sites", link="onlin"))[0] == "link"
    assert (await api.refusal(404, "GET", "sites/S009")) == ("site_id", '"S009" is not on the roster')
    assert (await api.refusal(401, "POST", "session", {"token": "\ud800"}))[0] == "token"
    assert (await api.refusal(422, "PATCH", "sites/S001", {"\ud800": 1}))[0] == "?"
    assert (await api.refusal(422, "PATCH", "sites/S001", {"name": "\ud800"}))[0] == "name"
    for body in (b"{", b"[]", b""):
        assert "JSON object" in (await api.refusal(422, "POST", "events", body, headers=as_json))[1]
    await api.refusal(404, "GET", "nothing")
    await api.refusal(405, "PUT", "sites")
    assert "default-src 'none'" in api.headers["Content-Security-Policy"]


async def test_an_upload_over_the_limit_is_refused_however_it_is_sent(make_rig):
    api = Admin(await make_rig(settings={"limits": {"upload_bytes": 1000}}))

    async def chunked():
        yield b"x" * 600
        yield b"x" * 600

    for body in (b"x" * 1001, chunked()):
        assert "1,000 bytes (limits.upload_bytes)" in (await api.refusal(413, "POST", "roster/preview", body))[1]


async def test_a_store_that_cannot_be_written_gives_503_and_no_audit_entry(rig, api):
    await rig.store.db.call("CONFIG", "SET", "maxmemory", 1)
    await api.refusal(503, "POST", "sites", site(4))
    assert api.headers["Retry-After"]
    await rig.store.db.call("CONFIG", "SET", "maxmemory", 0)
    assert await api.items("audit", "via") == ["broker"]


async def test_a_mistyped_query_parameter_is_refused_and_not_taken_for_no_filter(api):
    field, cause = await api.refusal(422, "GET", "sites", lnk="offline")
    assert field == "lnk"
    assert "link" in cause and "limit" in cause
    assert (await api.refusal(422, "DELETE", "sites/S001", dry_run=True))[0] == "dry_run"
    assert (await api.get("sites/S001"))["link"] != "retired"
