"""Settings load however they were saved, and each fault names its place without showing a secret."""

from datetime import timedelta

import pytest

from broker.errors import BrokerError
from broker.files.settings import load_settings

CLEAN = """\
policies: [taipower-schools]
sites: 名冊/學校.csv
downstream:
  vtn_id: 007
  tls: {cert: vtn.crt, key: /keys/vtn.key, ca: ca.crt}
upstream:
  url: http://localhost:8080/OpenADR2/Simple/2.0b
  ven_name: NO
  ven_id: 08:00
  insecure: true
ops:
  token: 0123
"""


@pytest.fixture
def load(tmp_path):
    def load(text=CLEAN, encoding="utf-8"):
        (tmp_path / "broker.yaml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "broker.yaml")

    return load


@pytest.fixture
def refusal(load, tmp_path):
    def refusal(text):
        with pytest.raises(BrokerError) as raised:
            load(text)
        return str(raised.value).replace(f"{tmp_path}/", "")

    return refusal


def test_unquoted_values_stay_as_typed(load):
    settings = load()
    assert (settings.downstream.vtn_id, settings.upstream.ven_name, settings.upstream.ven_id) == ("007", "NO", "08:00")
    assert settings.ops.token.get_secret_value() == "0123"


def test_paths_and_default_paths_are_relative_to_the_file(load, tmp_path):
    settings = load()
    assert (settings.sites, settings.data_dir) == (tmp_path / "名冊/學校.csv", tmp_path / "data")
    assert (settings.downstream.tls.cert, str(settings.downstream.tls.key)) == (tmp_path / "vtn.crt", "/keys/vtn.key")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp950"])
def test_windows_encodings_and_line_ends_change_nothing(load, encoding):
    assert load(CLEAN.replace("\n", "\r\n"), encoding) == load()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "redis:\n  # url: redis://localhost\ntelemetry:\n  grace:\n",
        CLEAN + "telemetry: {interval: PT１５M}\n---\n",
        CLEAN + "log: {level: INFO}\n",
        CLEAN.replace("[taipower-schools]", "taipower-schools"),
        CLEAN.replace(" ", "\xa0", 1).replace("\n  ", "\n\xa0\xa0"),
        CLEAN.replace("  insecure: true", "  <<: {insecure: true, ven_name: replaced}"),
    ],
)
def test_other_spellings_of_the_same_settings_are_read(load, text):
    assert load(text) == load()


def test_every_fault_names_its_line_setting_and_cause(refusal):
    text = CLEAN.replace("vtn_id", "vtnid").replace(", ca: ca.crt", "") + "telemetry:\n  grace: 2min\n"
    assert set(refusal(text).splitlines()) == {
        'broker.yaml line 4: "vtnid" is not a setting of downstream; did you mean vtn_id?',
        "broker.yaml line 5: downstream.tls.ca is missing; add it",
        'broker.yaml line 14: telemetry.grace is "2min"; expected an ISO 8601 duration, such as PT15M',
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "broker.yaml: the file is empty"),
        ("- a", "line 1: expected lines of the form key: value"),
        (CLEAN + "sites: other.csv", 'line 13: "sites" is already set on line 2'),
        (CLEAN + "---\nstrict: true", "line 14: a second document"),
        (CLEAN + "log:\n\tlevel: info", "use spaces, not tabs"),
        (CLEAN + 'data_dir: "C:\\Users"', "single quotes"),
        (CLEAN + 'data_dir: "C:\\temp"', "line 13: a backslash makes a control character"),
        (CLEAN + 'data_dir: "\\ud800"', "line 13: a backslash makes a control character"),
        (CLEAN + "log: &a [*a]", "alias refer to itself"),
        (CLEAN + "log: " + "[" * 2000, "nested"),
        (CLEAN + "log: \x00", "line 13: holds a control character"),
    ],
    ids=range(11),
)
def test_a_malformed_file_is_refused_clearly(refusal, text, message):
    assert message in refusal(text)


@pytest.mark.parametrize(
    "ending",
    [
        "ops: {tokn: hunter2}",
        "ops: {token:hunter2}",
        "ops:\n  token:hunter2",
        "ops: {token: [hunter2]}",
        "ops: {token: *hunter2}",
        "ops: {token: !hunter2 }",
        'ops: {token: "hunter2}',
        "ops:\n  listen: x\n    token hunter2",
        "redis: redis://:hunter2@localhost",
        "redis: {url: 'http://:hunter2@localhost'}",
    ],
)
def test_no_error_shows_a_secret(refusal, ending):
    assert "hunter2" not in refusal(CLEAN.partition("ops:")[0] + ending)


def test_the_environment_overrides_any_value(load, monkeypatch, tmp_path):
    overrides = {
        "REDIS__URL": "redis://localhost:1",
        "OPS__TOKEN": "007",
        "OPS__LISTEN": "[::1]:90",
        "DOWNSTREAM__TLS__CA": "other.crt",
        "TELEMETRY": '{"grace": "PT2S"}',
        "POLICIES": '["a", "b"]',
        "SITES": "null",
    }
    for name, value in overrides.items():
        monkeypatch.setenv(f"OADR_BROKER_{name}", value)
    settings = load()
    assert (settings.redis.url.get_secret_value(), settings.ops.token.get_secret_value()) == (
        "redis://localhost:1",
        "007",
    )
    assert (settings.downstream.tls.ca, settings.downstream.tls.cert) == (tmp_path / "other.crt", tmp_path / "vtn.crt")
    assert (settings.ops.listen, settings.telemetry.grace) == (("::1", 90), timedelta(seconds=2))
    assert (settings.policies, settings.sites) == (("a", "b"), None)


def test_kubernetes_service_links_are_ignored(load, monkeypatch):
    expected = load()
    for name in ("PORT", "SERVICE_HOST", "REDIS_PORT", "OPS_PORT_9090_TCP", "DOWNSTREAM_SERVICE_PORT"):
        monkeypatch.setenv(f"OADR_BROKER_{name}", "tcp://127.0.0.1:9090")
    assert load() == expected


def test_a_bad_override_is_blamed_on_its_variable(refusal, monkeypatch):
    monkeypatch.setenv("OADR_BROKER_REDIS__URI", "redis://localhost")
    monkeypatch.setenv("OADR_BROKER_UPSTREAM__INSECURE", "perhaps")
    assert refusal(CLEAN).splitlines() == [
        'environment variable OADR_BROKER_REDIS__URI: "uri" is not a setting of redis; did you mean url?',
        'environment variable OADR_BROKER_UPSTREAM__INSECURE: upstream.insecure is "perhaps"; expected true or false',
    ]


def test_a_misspelt_section_in_the_environment_is_not_ignored(refusal, monkeypatch):
    monkeypatch.setenv("OADR_BROKER_REDSI__URL", "redis://localhost")
    assert refusal(CLEAN) == "environment variable OADR_BROKER_REDSI__URL: no such section; did you mean REDIS?"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("REDIS_URL", "REDIS__URL"), ("UPSTREAM_TLS__CERT", "UPSTREAM__TLS__CERT"), ("DATA__DIR", "DATA_DIR")],
)
def test_a_variable_with_the_wrong_underscores_is_not_ignored(refusal, monkeypatch, typed, meant):
    monkeypatch.setenv(f"OADR_BROKER_{typed}", "x")
    assert refusal(CLEAN).endswith(f"OADR_BROKER_{typed}: no such setting; did you mean OADR_BROKER_{meant}?")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(BrokerError, match=r"absent\.yaml: cannot be read: No such file"):
        load_settings(tmp_path / "absent.yaml")
