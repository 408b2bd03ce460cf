"""Secrets and tokens."""

import base64
import csv
import io
from dataclasses import replace
from urllib.parse import quote_plus

from broker.oadr2 import wire
from broker.services import credentials
from broker.store.records import roster
from tests.oadr3.support.schools import SITES, RestSchool, base_url, issue_secret, rest_school
from tests.support.command import oadr_broker
from tests.support.rig import eventually, site

NO_UTILITY = {"upstream": None}


async def test_a_token_is_given_for_a_form_or_for_basic_and_to_no_one_else(make_rig3):
    rig = await make_rig3(NO_UTILITY, sites=[*SITES, site(4, profile="3.1", ven_id="urn:校+4")])
    old, new = await rest_school(rig, "S001"), await rest_school(rig, "S002")
    reply = (await old.ask_for_token(scope="read_all")).body
    assert (reply["token_type"], reply["expires_in"], "scope" in reply) == ("Bearer", 3600, False)
    assert await new.get("/auth/server") == {"tokenURL": f"{base_url(rig, '3.1')}/auth/token"}

    odd = await rest_school(rig, "S004")
    for client_id in (odd.client_id, quote_plus(odd.client_id)):
        basic = {"Authorization": "Basic " + base64.b64encode(f"{client_id}:{odd.secret}".encode()).decode()}
        reply = await odd.call(
            "POST", "/auth/token", status=200, headers=basic, data={"grant_type": "client_credentials"}
        )
        odd.token = reply["access_token"]
        assert (await odd.standing_event())["targets"] == ["urn:校+4"]

    for school, changes, status, error in [
        (old, {"client_secret": new.secret}, 400, "invalid_client"),
        (new, {"client_secret": old.secret}, 401, "invalid_client"),
        (new, {"client_id": "VEN_S003"}, 401, "invalid_client"),
        (new, {"client_id": new.secret}, 401, "invalid_client"),
        (new, {"client_secret": ""}, 400, "invalid_request"),
        (new, {"grant_type": "password"}, 400, "unsupported_grant_type"),
    ]:
        answer = await school.ask_for_token(**changes)
        assert (answer.status, answer.body["error"]) == (status, error)

    # The first half of a token names its school, and proves nothing.
    for token in (None, "x", "é.é", old.token.partition(".")[0] + "." + new.token.partition(".")[2], new.secret):
        stranger = RestSchool(rig, "3.1", "")
        stranger.token = token
        answer = await stranger.request("GET", "/events")
        assert (answer.status, answer.headers["WWW-Authenticate"].split()[0]) == (401, "Bearer")

    await rig.store.refusals.flush(rig.clock.now())
    refused = {each.detail for each in await rig.store.refusals.latest(rig.clock.now())}
    assert "VEN_S002 gave a wrong secret" in refused
    await new.call("POST", "/reports", {"client_secret": new.secret}, status=400)
    kept = repr([refused, await rig.store.clients.table.all(), await rig.store.journal.of("S002")])
    assert "POST /reports" in kept
    assert not any(secret in kept for secret in (old.secret, new.secret, old.token, new.token))


async def test_tokens_end_with_their_secret_their_school_or_their_time(make_rig3, monkeypatch):
    rig = await make_rig3(NO_UTILITY)
    school = await rest_school(rig, "S002")

    async def works(secret, token):
        other = RestSchool(rig, "3.1", school.client_id, secret)
        other.token = token
        return (await other.ask_for_token()).status == 200, (await other.request("GET", "/events")).status == 200

    first = school.secret, school.token
    await issue_secret(rig, "S002", rotate=True)  # never handed over
    school.secret = await issue_secret(rig, "S002", rotate=True)
    assert await works(*first) == (True, True)
    await school.log_in()
    assert await works(*first) == (False, False)

    second = school.secret, school.token
    school.secret = await issue_secret(rig, "S002")
    assert await works(*second) == (False, False)

    await school.log_in()
    with monkeypatch.context() as patch:
        later_s = credentials.time.time() + 3602
        patch.setattr(credentials, "time", type("Later", (), {"time": lambda: later_s}))
        await school.get("/events", 401)

    await school.log_in()
    stored = await rig.store.sites.table.get("S002")
    for retired in (True, False):
        changes = await roster.preview(
            rig.store, rig.context.programs, [replace(stored, retired=retired)], rig.clock.now()
        )
        async with rig.store.transaction() as tx:
            await roster.apply(rig.store, tx, changes, rig.clock.now())
        assert await works(school.secret, school.token) == (False, False)


async def test_the_command_prints_each_secret_once_and_revokes_it(make_rig3):
    rig = await make_rig3(NO_UTILITY)
    config = "--config", rig.files.config
    rows = list(csv.DictReader(io.StringIO((await oadr_broker("credentials", "issue", *config, "--all")).out)))
    assert [(row["site_id"], row["client_id"]) for row in rows] == [("S001", "VEN_S001"), ("S002", "VEN_S002")]
    school = RestSchool(rig, "3.1", rows[1]["client_id"], rows[1]["client_secret"])
    await school.log_in()

    again = await oadr_broker("credentials", "issue", *config, "--all")
    assert (again.out, "2 schools keep" in again.err) == ("site_id,client_id,client_secret\n", True)
    await school.get("/events")

    await oadr_broker("credentials", "revoke", *config, "--site", "S002")
    await school.get("/events", 401)
    assert (await school.ask_for_token()).status == 401
    assert [each.action for each in await rig.store.audit.latest(0, 2)] == ["credentials.revoke", "credentials.issue"]


async def test_a_noisy_school_is_told_to_wait_and_the_others_are_not(make_rig3):
    rig = await make_rig3(NO_UTILITY | {"limits": {"requests_per_second": 0.01, "request_burst": 3}})
    noisy, quiet = await rest_school(rig, "S001"), await rest_school(rig, "S002")
    answers = [await noisy.request("GET", "/events") for _ in range(3)]
    assert [each.status for each in answers] == [200, 200, 429]
    assert int(answers[-1].headers["Retry-After"]) > 0
    guesses = [(await quiet.ask_for_token(client_secret="guess")).status for _ in range(4)]
    assert guesses == [401, 401, 401, 429]
    await quiet.get("/events")
    await eventually(lambda: rig.metric("errors_total", face="downstream", code=429))


async def test_a_school_on_openadr_3_cannot_also_register_over_2b(make_rig3):
    rig = await make_rig3(NO_UTILITY)
    answer = await rig.post("OadrPoll", wire.Poll("VEN_S002"))
    assert answer.message.response.code == 463


async def test_check_wants_a_listener_and_no_certificate_for_such_a_school(make_rig):
    rig = await make_rig(start=False, tls=True)
    rig.files.write(rig.settings, rig.policy, [site(1, profile="3.1", fingerprint="")])
    warnings = (await oadr_broker("check", "--config", rig.files.config)).err
    assert "S001: downstream.openadr3 is not set" in warnings
    assert "fingerprint" not in warnings


async def test_polls_that_differ_only_in_their_token_are_each_judged_by_it(make_rig3):
    rig = await make_rig3(NO_UTILITY, sites=[site(1, profile="3.1"), site(2, profile="3.1")])
    first, second = await rest_school(rig, "S001"), await rest_school(rig, "S002")
    for school in (first, first, second, first):
        assert (await school.standing_event())["targets"] == [school.client_id]
    await issue_secret(rig, "S001")
    await first.get("/events", 401)
    second.token = None
    await second.call("GET", "/events", status=401, headers={"Authorization": "Bearer "})
