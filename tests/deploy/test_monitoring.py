"""The alert rules and the dashboard, against real Prometheus."""

import json
import re
import subprocess
from contextlib import suppress
from functools import partial

import aiohttp
import yaml

from tests.support.deployment import DEPLOY, ROOT, process, program
from tests.support.rig import eventually, free_address
from tests.support.settled import PAID, accepted, flat_week

PROMETHEUS = DEPLOY / "prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yaml").read_text())["groups"][0]["rules"]
BACKUP_RULES = yaml.safe_load((PROMETHEUS / "backup-alerts.yaml").read_text())["groups"][0]["rules"]
ALERTS = [rule["alert"] for rule in (*RULES, *BACKUP_RULES)]
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
MANUAL = ROOT / "docs" / "monitoring.md"


def queries():
    panels = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
    variables = [each["query"] for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
    for query in (*panels, *(re.fullmatch(r"label_values\((.*), \w+\)", each)[1] for each in variables)):
        yield query.replace("$job", "oadr-broker").replace("$program", ".*").replace("$__rate_interval", "1m")
    yield from (rule["expr"] for rule in RULES)


def test_each_alert_fires_when_it_should_and_not_before():
    subprocess.run([program("promtool", "prometheus"), "test", "rules", PROMETHEUS / "alerts.test.yaml"], check=True)
    cases = yaml.safe_load((PROMETHEUS / "alerts.test.yaml").read_text())["tests"]
    tested = {(check["alertname"], bool(check["exp_alerts"])) for case in cases for check in case["alert_rule_test"]}
    assert tested == {(alert, fires) for alert in ALERTS for fires in (False, True)}


def test_the_manual_says_what_to_do_for_each_alert():
    assert re.findall(r"^\| `(Oadr\w+)`", MANUAL.read_text(), re.MULTILINE) == ALERTS


async def test_prometheus_scrapes_the_broker_and_every_query_finds_its_series(make_rig, tmp_path):
    prometheus, promtool, address = (
        program("prometheus", "prometheus"),
        program("promtool", "prometheus"),
        free_address(),
    )
    rig = await make_rig(tls=True, policy=PAID)
    await flat_week(rig, rig.at("09:15"))
    await accepted(rig, await rig.schools(), rig.at("10:00"), kw=2500)
    rig.advance_to("09:20")
    config = yaml.safe_load((PROMETHEUS / "prometheus.yaml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [str(rig.ops_address)]}]
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(config))

    async def ask(query):
        async with rig.http.get(f"http://{address}/api/v1/query", params={"query": query}, auto_decompress=True) as got:
            answer = await got.json()
        assert answer["status"] == "success", (query, answer)
        return answer["data"]["result"]

    async def found(query):
        with suppress(aiohttp.ClientError):
            series = await ask(query)
            assert series, f"nothing matches {query}"
            return series

    options = f"--config.file={tmp_path / 'prometheus.yaml'}", f"--storage.tsdb.path={tmp_path / 'tsdb'}"
    async with process(prometheus, *options, f"--web.listen-address={address}"):
        await eventually(lambda: found('ALERTS{alertname="OadrShortfall", program="shed"}'), within_s=90)
        for query in queries():
            await ask(query)
            for selector in re.findall(r"oadr_broker_\w+(?:\{[^}]*\})?", query):
                await eventually(partial(found, selector))
            for labels, selector in re.findall(r"by \(([^)]*)\) \((?:\w+\()?(oadr_broker_\w+)", query):
                series, *_ = await eventually(partial(found, selector))
                assert set(labels.split(", ")) <= series["metric"].keys(), query

    async with rig.http.get(f"http://{rig.ops_address}/metrics", auto_decompress=True) as response:
        scraped = await response.text()
    subprocess.run([promtool, "check", "metrics"], input=scraped, text=True, check=True)
    names = re.findall(r"^# TYPE oadr_broker_(\w+)", scraped, re.MULTILINE)
    assert [name for name in names if f"`{name}`" not in MANUAL.read_text()] == []
