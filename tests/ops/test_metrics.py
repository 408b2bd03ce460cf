"""What /metrics says of a running broker."""

import contextlib
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from broker import settings
from broker.cli.serving.assembly import running
from broker.cli.serving.roles import ProcessRole
from broker.files.configuration import load_configuration
from broker.jobs.worker import Worker
from broker.ops import fleet_status, recent_results
from broker.store.admin import embedded
from broker.store.queue.work import DEAD_LETTER_AFTER, Failure, Kind, Task
from broker.store.records.registrations import Connectivity, Registration
from tests.support.rig import QUARTER, eventually, site
from tests.support.settled import BASELINE_KW, PAID, accepted, flat_week, write_load


async def scrape(rig, address=None):
    async with rig.http.get(f"http://{address or rig.ops_address}/metrics", auto_decompress=True) as response:
        assert response.status == 200
        families = text_string_to_metric_families(await response.text())
    return [sample for family in families for sample in family.samples]


def values(samples, name, **labels):
    return [s.value for s in samples if s.name == f"oadr_broker_{name}" and s.labels.items() >= labels.items()]


async def becomes(rig, expected, name, **labels):
    async def reached():
        assert values(await scrape(rig), name, **labels) == pytest.approx(expected)
        return True

    await eventually(reached)


async def test_schools_are_counted_by_state_and_only_those_online_are_available(make_rig):
    rig = await make_rig(settings={"downstream": {"offline_after": "PT5M"}})
    await rig.school("S001")
    rig.clock.advance(timedelta(minutes=6))
    await rig.school("S002")

    await becomes(rig, [600_000], "available_watts", program="shed")
    samples = await scrape(rig)
    states = {link: values(samples, "schools", program="shed", state=link) for link in Connectivity}
    assert states == {"online": [1], "offline": [1], "unregistered": [1], "retired": [0]}
    assert values(samples, "capacity_watts", program="shed") == [2_000_000]
    assert not {label for sample in samples for label in sample.labels} & {"site", "site_id", "event", "event_id"}


async def test_a_large_roster_is_counted_behind_the_answer(make_rig, monkeypatch):
    monkeypatch.setattr(recent_results, "_FRESH_S", 0)
    sites = [site(number, 10, fingerprint="") for number in range(1, 2501)]
    rig = await make_rig(sites=sites, roles=[ProcessRole.DOWNSTREAM])
    assert (await fleet_status.fleet_status(rig.context)).programs["shed"].schools[Connectivity.UNREGISTERED] == 2500
    async with rig.store.transaction() as tx:
        for row in sites[:1200]:
            rig.store.registrations.save(tx, row["site_id"], Registration("r"))
            rig.store.registrations.seen.put(tx, row["site_id"], rig.clock.now().timestamp())

    async def recounted():
        return (await fleet_status.fleet_status(rig.context)).programs["shed"].available_kw == 12_000

    await eventually(recounted)


async def test_power_follows_an_event_from_notice_to_end(make_rig):
    rig = await make_rig(policy=PAID)
    await flat_week(rig, rig.at("09:00"))
    await accepted(rig, await rig.schools(), rig.at("10:00"), kw=2500)
    await becomes(rig, [2_500_000], "asked_watts", program="shed", phase="coming")
    await becomes(rig, [2_000_000], "committed_watts", program="shed", phase="coming")
    await becomes(rig, [500_000], "shortfall_watts", program="shed", phase="coming")
    await becomes(rig, [0], "period_activations", program="shed")

    rig.advance_to("10:18")
    await becomes(rig, [1], "open_events", program="shed", phase="running")
    assert values(await scrape(rig), "delivered_watts", program="shed") == []  # Unknown is not zero.
    await write_load(rig, rig.at("10:00"), 1, {row["site_id"]: BASELINE_KW - 100 for row in rig.sites})
    await becomes(rig, [300_000], "delivered_watts", program="shed")
    await becomes(rig, [2_200_000], "undelivered_watts", program="shed")
    await becomes(rig, [5_700_000], "load_watts", program="shed")

    rig.advance_to("11:01")
    await becomes(rig, [0, 0], "asked_watts", program="shed")
    await becomes(rig, [1], "period_activations", program="shed")
    await becomes(rig, [2], "period_required_activations")


async def test_coverage_is_that_of_the_last_interval_past_its_grace(rig):
    schools = await rig.schools()
    rig.advance_to("09:18")
    for school in schools[:2]:
        await school.report(rig.at("09:00"), QUARTER, 10)
    await becomes(rig, [2 / 3], "telemetry_coverage_ratio", program="shed")
    rig.advance_to("09:33")
    await becomes(rig, [0], "telemetry_coverage_ratio", program="shed")


async def test_waiting_and_set_aside_jobs_show(make_rig):
    rig = await make_rig(roles=[ProcessRole.UPSTREAM])
    async with rig.store.transaction() as tx:
        rig.store.work.schedule(tx, Task(Kind.SPLIT, "late"), rig.clock.now() - timedelta(minutes=5))
        rig.store.work.failures.put(tx, Task(Kind.SETTLE, "bad").name, Failure(DEAD_LETTER_AFTER, rig.clock.now(), ""))
    await becomes(rig, [1], "set_aside_jobs", kind="settle")
    samples = await scrape(rig)
    assert values(samples, "queue_depth", queue="split")[0] >= 1
    assert values(samples, "queue_age_seconds", queue="split")[0] >= 300


async def test_the_utility_link_is_up_only_while_it_answers(make_rig):
    rig = await make_rig()
    await becomes(rig, [1], "utility_up")
    await rig.restart({"upstream": {"url": rig.settings["upstream"]["url"].replace("/OpenADR2", "/nowhere")}})
    await becomes(rig, [1], "utility_failing", duty="link")
    await becomes(rig, [0], "utility_up")


async def test_replicas_sum_to_the_true_totals_and_answer_without_redis(make_rig, tmp_path, monkeypatch):
    async with contextlib.AsyncExitStack() as brokers, contextlib.AsyncExitStack() as server:
        redis = await server.enter_async_context(embedded.running(settings.Redis(), tmp_path / "shared"))
        rig = await make_rig(settings={"redis": {"url": redis.url.get_secret_value()}})
        for section in ("DOWNSTREAM", "OPS"):
            monkeypatch.setenv(f"OADR_BROKER_{section}__LISTEN", "127.0.0.1:0")
        standby = await brokers.enter_async_context(running(load_configuration(rig.files.config), clock=rig.clock))
        await rig.registered()

        async def both():
            return [*await scrape(rig), *await scrape(rig, standby.ops_address)]

        samples = await both()
        assert sorted(values(samples, "leader")) == [0, 1]
        assert sum(values(samples, "schools")) == 3
        assert values(samples, "store_up") == [1, 1]

        await server.aclose()
        samples = await both()
        assert values(samples, "store_up") == values(samples, "leader") == [0, 0]
        assert values(samples, "schools") == []
        await brokers.aclose()


@pytest.mark.parametrize(
    ("code", "service", "request_options"),
    [
        (404, "/elsewhere", {}),
        (406, "OadrPoll", {"headers": {"Content-Type": "application/json"}}),
        (406, "OadrPoll", {"body": b"not XML"}),
        (413, "OadrPoll", {"body": b" " * 20_000}),
        (501, "OadrPoll", {"method": "PUT"}),
    ],
)
async def test_each_http_refusal_is_counted_once(make_rig, code, service, request_options):
    rig = await make_rig(settings={"limits": {"body_bytes": 10_000}}, roles=[ProcessRole.DOWNSTREAM])
    assert (await rig.post(service, **{"body": b"<a/>"} | request_options)).status == code
    assert await rig.metric("errors_total", face="downstream", code=code) == 1
    assert await rig.metric("errors_total", face="downstream") == 1


async def test_counters_are_there_before_their_first_count(rig):
    samples = await scrape(rig)
    assert values(samples, "errors_total", face="upstream", code="469")
    assert values(samples, "events_total", program="temperature", opt="optOut")
    assert values(samples, "jobs_total", kind="prune", outcome="failed")


async def test_expiry_is_that_of_the_certificate_in_use_not_of_a_renewed_file(make_rig):
    rig = await make_rig(tls=True, start=False)
    brief = rig.files.pki.issue("vtn", valid_for=timedelta(days=3)).tls
    rig.settings["downstream"]["tls"] |= {"cert": brief.cert, "key": brief.key}
    await rig.start()
    brief.cert.write_bytes(rig.files.key_pair("vtn")["cert"].read_bytes())
    samples, name = await scrape(rig), "certificate_expiry_timestamp_seconds"
    (served,), (other,) = (values(samples, name, setting=f"{face}.tls.cert") for face in ("downstream", "upstream"))
    assert other - served == pytest.approx((1826 - 3) * 86400, abs=600)


async def test_a_job_that_is_always_in_demand_does_not_look_ever_older(make_rig):
    rig = await make_rig(roles=[ProcessRole.UPSTREAM])
    task, runs = Task(Kind.PRUNE), []

    async def asked_for_again(context, _):
        async with context.store.transaction() as tx:
            context.store.work.schedule(tx, task, context.clock.now())
        runs.append(context.clock.now())

    async def nothing(context, _):
        return None

    async with rig.store.transaction() as tx:
        rig.store.work.schedule(tx, task, rig.clock.now() - timedelta(days=1))
    rig.in_background(Worker(rig.context, dict.fromkeys(Kind, nothing) | {Kind.PRUNE: asked_for_again}).run())
    await eventually(lambda: len(runs) > 2)
    await becomes(rig, [1], "queue_depth", queue="roll-up")
    assert values(await scrape(rig), "queue_age_seconds", queue="roll-up")[0] < 3600
