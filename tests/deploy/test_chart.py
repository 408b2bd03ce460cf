"""The Helm chart, through real Helm."""

import json
import re
import subprocess
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from functools import partial

import aiohttp
import pytest
import yaml

from broker.clock import Clock
from broker.files.configuration import load_configuration
from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import Unavailable, connect
from broker.store.admin.backup import restore
from tests.support.deployment import CHART, DEPLOY, Pod, library, program, render
from tests.support.rig import PROGRAMS, SITES, eventually, values_of

ROLES = ("downstream", "upstream", "worker")
UTILITY = {"url": "https://vtn.example/OpenADR2/Simple/2.0b", "ven_id": "007"}
PUSH = {"address": "https://ven.example/OpenADR2/Simple/2.0b", "fingerprints": ["00:11:22:33:44:55:66:77:88:99"]}
OAUTH = {"client_id": "aggregator", "client_secret": "secret"}
ISSUED = {"tls": {"certManager": {"enabled": True, "issuerRef": {"name": "ca"}, "dnsNames": ["dr.example"]}}}
SENTINEL = {"addresses": ["a:26379", "b:26379"], "master": "oadr"}
EXTERNAL = {"valkey": {"enabled": False}}
VALUE_SETS = {
    "default": {},
    "openadr 3": {
        "settings": {"upstream": {"protocol": "3.1", "url": "https://vtn.example", "oauth": OAUTH}},
    },
    "openadr 3 schools": {
        "settings": {"downstream": {"openadr3": {}}},
        "downstream": {"service": {"openadr3Port": 8443}},
    },
    "everything": {
        "settings": {"upstream": UTILITY, "limits": {"body_bytes": 12_000_000}, "policies": ["own.yaml"]},
        "files": {"own.yaml": "timezone: Asia/Taipei\nprograms: [{id: 降載, strategy: split}]\n"},
        "image": {"tag": "1.0", "pullSecrets": [{"name": "pull"}]},
        "podLabels": {"team": "energy"},
        "podAnnotations": {"note": "yes"},
        "extraEnv": [{"name": "OADR_BROKER_STRICT", "value": "true"}],
        "extraVolumes": [{"name": "signing", "secret": {"secretName": "signing"}}],
        "extraVolumeMounts": [{"name": "signing", "mountPath": "/etc/signing"}],
        "downstream": ISSUED | {"autoscaling": {"enabled": True}, "service": {"annotations": {"a": "b"}}},
        "upstream": ISSUED | {"nodeSelector": {"zone": "a"}, "tolerations": [{"operator": "Exists"}]},
        "worker": {"autoscaling": {"enabled": True}},
        "ops": {"existingSecret": "ops", "public": {"enabled": True, "tlsSecretName": "pages"}},
        "backup": {"enabled": True, "persistence": {"storageClass": "cheap"}, "nodeSelector": {"zone": "b"}},
        "valkey": {"existingSecret": "valkey", "persistence": {"storageClass": "fast"}},
        "networkPolicy": {"egress": [{"ports": [{"port": 443}]}]},
        "monitoring": {
            name: {"enabled": True, "labels": {"release": "prometheus"}}
            for name in ("serviceMonitor", "prometheusRule", "dashboard")
        },
    },
    "sentinel-and-push": EXTERNAL
    | {
        "settings": {"upstream": UTILITY | {"push": PUSH}},
        "upstream": {"replicas": 1},
        "externalRedis": {
            "sentinel": SENTINEL | {"username": "asker"},
            "username": "broker",
            "existingSecret": "r",
            "caSecretName": "r-ca",
            "clientCertSecretName": "r-client",
            "waitForReplicas": 1,
        },
        "backup": {"enabled": True, "persistence": {"existingClaim": "nfs"}},
        "networkPolicy": {"opsFrom": []},
    },
    **{name: yaml.safe_load((DEPLOY / "regions" / f"{name}.yaml").read_text()) for name in ("top", "region")},
    "trial": EXTERNAL
    | {
        "settings": {"downstream": {"insecure": True}, "upstream": {"url": "http://vtn/2.0b", "insecure": True}},
        "externalRedis": {"url": "redis://redis:6379/1"},
        "networkPolicy": {"enabled": False},
        "disruptionBudgets": {"enabled": False},
    },
}
CUSTOM_KINDS = {"Certificate", "ServiceMonitor", "PrometheusRule"}
each_value_set = pytest.mark.parametrize("values", VALUE_SETS.values(), ids=VALUE_SETS)


def pod_of(workload):
    return workload["spec"]["template"]


@each_value_set
def test_the_chart_lints_and_its_manifests_are_strictly_valid(values):
    assert not library("helm_python").lint(CHART, values, strict=True, kube_version="v1.33.0")["errors"]
    validate = library("kubernetes_validate").validate
    manifests = render(values, release="1" * 53)
    for kind in manifests.keys() - CUSTOM_KINDS:
        for manifest in manifests[kind].values():
            validate(manifest, "1.33", strict=True)
            assert len(manifest["metadata"]["name"]) <= (52 if kind in ("StatefulSet", "CronJob") else 63)
            assert kind != "Service" or manifest["metadata"]["name"][0].isalpha()


@each_value_set
def test_the_broker_accepts_the_rendered_settings(values, tmp_path):
    for name, text in render(values)["ConfigMap"]["settings"]["data"].items():
        (tmp_path / name).write_text(text)
    settings = load_configuration(tmp_path / "broker.yaml").settings
    assert not settings.redis.embedded
    assert bool(settings.upstream) == ("upstream" in values.get("settings", {}))


def test_every_pod_finds_the_redis_users_and_certificates_that_the_settings_name(tmp_path):
    manifests = render(VALUE_SETS["sentinel-and-push"])
    (tmp_path / "broker.yaml").write_text(manifests["ConfigMap"]["settings"]["data"]["broker.yaml"])
    redis = load_configuration(tmp_path / "broker.yaml").settings.redis
    assert (redis.username, redis.sentinel.username) == ("broker", "asker")
    for deployment in manifests["Deployment"].values():
        spec = pod_of(deployment)["spec"]
        secrets = {volume["name"]: volume.get("secret", {}) for volume in spec["volumes"]}
        files = {
            f"{mount['mountPath']}/{item['path']}": secrets[mount["name"]]["secretName"]
            for mount in spec["containers"][0]["volumeMounts"]
            for item in secrets[mount["name"]].get("items", ())
        }
        assert [files[str(path)] for path in (redis.ca, redis.cert, redis.key)] == ["r-ca", "r-client", "r-client"]


def test_the_urls_for_notices_come_from_a_secret(tmp_path, monkeypatch):
    values = {"settings": {"notify": {"email": {"sender": "dr@example.org"}}}, "notify": {"existingSecret": "notify"}}
    manifests, secret = render(values), {"email-url": "smtps://u:p@mail.example", "operators": "json://hook.example"}
    (tmp_path / "broker.yaml").write_text(manifests["ConfigMap"]["settings"]["data"]["broker.yaml"])
    for variable in pod_of(manifests["Deployment"]["worker"])["spec"]["containers"][0]["env"]:
        source = variable.get("valueFrom", {}).get("secretKeyRef", {})
        if source.get("name") == "notify":
            monkeypatch.setenv(variable["name"], secret[source["key"]])
    notify = load_configuration(tmp_path / "broker.yaml").settings.notify
    assert [url.get_secret_value() for url in (notify.email.url, *notify.operators)] == list(secret.values())


def test_pods_are_confined_and_hold_only_their_own_keys():
    manifests = render(VALUE_SETS["everything"])
    backup = {"backup": manifests["CronJob"]["backup"]["spec"]["jobTemplate"]}
    for name, workload in (manifests["Deployment"] | manifests["StatefulSet"] | backup).items():
        spec = pod_of(workload)["spec"]
        assert spec["securityContext"]["runAsNonRoot"]
        assert spec["containers"][0]["securityContext"]["readOnlyRootFilesystem"]
        assert not spec["enableServiceLinks"]
        assert [face for face in ROLES if f"-{face}-tls" in json.dumps(spec)] == [name] * (name in ROLES[:2])


def test_only_a_change_of_settings_or_files_rolls_the_pods():
    def templates(values):
        return [pod_of(render(values)["Deployment"][role]) for role in ROLES]

    before = templates({})
    assert templates({"worker": {"replicas": 5}}) == before
    for change in ({"settings": {"strict": True}}, {"files": {"sites.csv": "site_id"}}):
        assert all(new != old for new, old in zip(templates(change), before, strict=True))


def test_the_public_service_leads_only_to_a_port_that_the_broker_serves_with_the_named_keys(tmp_path, monkeypatch):
    manifests = render({"ops": {"public": {"enabled": True, "tlsSecretName": "pages"}}})
    (container,) = pod_of(manifests["Deployment"]["downstream"])["spec"]["containers"]
    for variable in container["env"]:
        if variable["name"].startswith("OADR_BROKER_OPS"):
            monkeypatch.setenv(variable["name"], variable["value"])
    (tmp_path / "broker.yaml").write_text(manifests["ConfigMap"]["settings"]["data"]["broker.yaml"])
    ops = load_configuration(tmp_path / "broker.yaml").settings.ops
    (port,) = manifests["Service"]["public"]["spec"]["ports"]
    assert {"name": port["targetPort"], "containerPort": ops.public_listen.port} in container["ports"]
    assert str(ops.tls.key.parent) in [mount["mountPath"] for mount in container["volumeMounts"]]
    assert {"ports": [{"port": "public"}]} in manifests["NetworkPolicy"]["downstream"]["spec"]["ingress"]
    assert "public" not in render()["Service"]


def test_openadr_3_schools_reach_the_port_that_the_broker_serves(tmp_path):
    manifests = render(VALUE_SETS["openadr 3 schools"])
    (tmp_path / "broker.yaml").write_text(manifests["ConfigMap"]["settings"]["data"]["broker.yaml"])
    listen = load_configuration(tmp_path / "broker.yaml").settings.downstream.openadr3.listen
    (container,) = pod_of(manifests["Deployment"]["downstream"])["spec"]["containers"]
    port = manifests["Service"]["downstream"]["spec"]["ports"][1]
    assert (listen.host, port["port"]) == ("0.0.0.0", 8443)
    assert {"name": port["targetPort"], "containerPort": listen.port} in container["ports"]
    assert {"ports": [{"port": "openadr3"}]} in manifests["NetworkPolicy"]["downstream"]["spec"]["ingress"]
    assert len(render()["Service"]["downstream"]["spec"]["ports"]) == 1


def test_no_peers_for_the_ops_port_closes_it():
    policies = render(VALUE_SETS["sentinel-and-push"])["NetworkPolicy"]
    ports = {role: [rule["ports"][0]["port"] for rule in policies[role]["spec"]["ingress"]] for role in ROLES}
    assert ports == {"downstream": ["openadr"], "upstream": ["openadr"], "worker": []}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"workers": {}}, "workers"),
        ({"worker": {"replicas": "two"}}, "replicas"),
        ({"settings": {"ops": {"token": "secret"}}}, "ops.existingSecret"),
        ({"settings": {"upstream": UTILITY | {"push": PUSH}}}, "upstream.replicas: 1"),
        ({"settings": {"notify": {"operators": ["slack://secret"]}}}, "notify.existingSecret"),
        ({"settings": {"notify": {"email": {"url": "smtps://u:secret@mail"}}}}, "notify.existingSecret"),
        ({"settings": {"notify": {"email": {"sender": "dr@example.org"}}}}, "email-url"),
        ({"externalRedis": {"url": "redis://r"}}, "valkey.enabled: false"),
        (EXTERNAL, "externalRedis.url"),
        (EXTERNAL | {"externalRedis": {"url": "redis://r", "caSecretName": "r-ca"}}, "rediss://"),
        (EXTERNAL | {"externalRedis": {"url": "redis://:secret@r"}}, "url"),
        ({"downstream": {"tls": {"certManager": {"enabled": True}}}}, "issuerRef.name"),
    ],
)
def test_values_that_cannot_work_are_refused(values, message):
    with pytest.raises(library("helm_python").HelmError, match=message):
        render(values)


def test_the_packaged_chart_carries_the_rules_and_the_dashboard(tmp_path):
    with library("helm_python").Chart.load(CHART) as chart:
        manifests = render(VALUE_SETS["everything"], chart=chart.save(tmp_path))
    assert list(manifests["ConfigMap"]["dashboard"]["data"].values()) == [
        (DEPLOY / "grafana" / "dashboard.json").read_text()
    ]
    rules = manifests["PrometheusRule"]["alerts"]["spec"]
    job = manifests["ServiceMonitor"]["metrics"]["spec"]["endpoints"][0]["relabelings"][0]["replacement"]
    assert all(f'job="{job}"' in rule["expr"] for rule in rules["groups"][0]["rules"])
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    subprocess.run([program("promtool", "prometheus"), "check", "rules", tmp_path / "rules.yaml"], check=True)


def test_the_backups_alerts_come_with_its_cron_job_and_name_it():
    values = {"monitoring": {"prometheusRule": {"enabled": True}}}
    assert len(render(values)["PrometheusRule"]["alerts"]["spec"]["groups"]) == 1
    manifests = render(values | {"backup": {"enabled": True}}, release="north")
    _, group = manifests["PrometheusRule"]["alerts"]["spec"]["groups"]
    selectors = {selector for rule in group["rules"] for selector in re.findall(r"\{(.*?)\}", rule["expr"])}
    assert selectors == {
        'namespace="{namespace}", cronjob="{name}"'.format(**manifests["CronJob"]["backup"]["metadata"])
    }


def test_a_pod_has_room_to_back_up_all_that_the_bundled_server_may_hold():
    manifests = render({})
    arguments = pod_of(manifests["StatefulSet"]["valkey"])["spec"]["containers"][0]["args"]
    most_gb = int(arguments[arguments.index("--maxmemory") + 1].removesuffix("gb"))
    (scratch,) = [each for each in pod_of(manifests["Deployment"]["worker"])["spec"]["volumes"] if "emptyDir" in each]
    assert int(scratch["emptyDir"]["sizeLimit"].removesuffix("Gi")) >= 2 * most_gb


async def test_the_scheduled_backup_reaches_the_store_and_keeps_its_earlier_files(tmp_path):
    manifests = render({"backup": {"enabled": True, "keep": 2}, "valkey": {"existingSecret": "valkey"}})
    job, secrets = manifests["CronJob"]["backup"]["spec"]["jobTemplate"], {"valkey": {"password": "secret"}}
    admitted = manifests["NetworkPolicy"]["valkey"]["spec"]["ingress"][0]["from"]
    assert {"podSelector": {"matchLabels": pod_of(job)["metadata"]["labels"]}} in admitted
    claim = pod_of(job)["spec"]["volumes"][-1]["persistentVolumeClaim"]["claimName"]
    assert claim == manifests["PersistentVolumeClaim"]["backup"]["metadata"]["name"]

    valkey = Pod(manifests["StatefulSet"]["valkey"], manifests, secrets, tmp_path / "valkey")
    hosts = {f"{manifests['Service']['valkey']['metadata']['name']}:6379": valkey.addresses["redis"]}
    pod = Pod(job, manifests, secrets, tmp_path / "job", hosts)
    redis = Redis(url=f"redis://{valkey.addresses['redis']}", password="secret")

    async def store_says(*command):
        with suppress(Unavailable):
            async with connect(redis) as store:
                return await store.db.call(*command)

    async with valkey.running():
        for night in ("first", "second"):
            await eventually(partial(store_says, "SET", "oadr:night", night))
            async with pod.running() as backup:
                assert await backup.wait() == 0
        await restore(redis, tmp_path / "job" / "backups" / "state.jsonl.gz.1", lambda _: None, replace=True)
        assert await store_says("GET", "oadr:night") == b"first"


async def test_the_rendered_pods_carry_an_event_and_outlive_their_store(make_rig, tmp_path):
    rig = await make_rig(tls=True, clock=Clock(), start=False)
    rig.files.write({}, PROGRAMS, SITES)
    upstream = {"url": rig.settings["upstream"]["url"], "poll_every": "PT0.1S"}
    manifests = render(
        {
            "settings": {"upstream": upstream, "policies": ["policy.yaml"], "sites": "sites.csv"},
            "files": {name: (rig.files.folder / name).read_text() for name in ("policy.yaml", "sites.csv")},
            "downstream": {"tls": {"secretName": "vtn", "caSecretName": "ca"}},
            "upstream": {"tls": {"secretName": "ven", "caSecretName": "ca"}},
            "ops": {"existingSecret": "ops"},
        }
    )
    secrets = {"ca": {"ca.crt": rig.files.pki.ca.read_text()}, "ops": {"token": "t"}}
    for name in ("vtn", "ven"):
        pair = rig.files.key_pair(name)
        secrets[name] = {"tls.crt": pair["cert"].read_text(), "tls.key": pair["key"].read_text()}
    valkey = Pod(manifests["StatefulSet"]["valkey"], manifests, secrets, tmp_path / "valkey")
    service = manifests["Service"]["valkey"]
    hosts = {f"{service['metadata']['name']}:{service['spec']['ports'][0]['port']}": valkey.addresses["redis"]}
    pods = [Pod(manifests["Deployment"][role], manifests, secrets, tmp_path / role, hosts) for role in ROLES]
    rig.downstream_address = pods[0].addresses["openadr"]

    async def probes_say(name, status):
        with suppress(aiohttp.ClientError):
            for pod in pods:
                async with rig.http.get(pod.probe(name)) as response:
                    assert response.status == status
            return True

    async def totals(expected, name, **labels):
        figures = []
        for pod in pods:
            rig.ops_address = pod.addresses["ops"]
            figures.append(await rig.metric(name, **labels))
        return sum(figures) == expected

    async with AsyncExitStack() as brokers:
        async with valkey.running():
            for pod in pods:
                await brokers.enter_async_context(pod.running())
            await eventually(lambda: probes_say("readinessProbe", 200), within_s=120)
            schools = await rig.schools()
            start = rig.clock.now().replace(microsecond=0) + timedelta(minutes=20)
            event = rig.utility.issue(shed_event(start, kw=1000))
            assert [values_of(await rig.dispatch(school)) for school in schools] == [[100], [300], [600]]
            await eventually(lambda: rig.utility.answer_to(event))
            await eventually(lambda: totals(3, "schools", state="online"))
            await eventually(lambda: totals(1_000_000, "asked_watts"))
        await eventually(lambda: probes_say("readinessProbe", 503))
        assert await probes_say("livenessProbe", 200)
        async with valkey.running():
            await eventually(lambda: probes_say("readinessProbe", 200))
            await eventually(lambda: totals(1_000_000, "asked_watts"))
            await brokers.aclose()
