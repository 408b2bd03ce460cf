"""`check` lists every fault, warns of what is suspect, and changes nothing."""

from datetime import timedelta

import pytest

from broker.certificates import issue, make_ca
from broker.cli.commands.check import check
from broker.cli.commands.init import write_starter
from broker.errors import BrokerError
from tests.support.command import oadr_broker


@pytest.fixture
def config(tmp_path):
    return write_starter(tmp_path, key_type="ecc")


def append(path, text):
    path.write_bytes(path.read_bytes() + text.encode())


def reissue(folder, name, days):
    identity = issue(make_ca("CA", key_type="ecc"), name, key_type="ecc", valid_for=timedelta(days=days))
    identity.write(folder / f"certs/{name}.crt", folder / f"certs/{name}.key", overwrite=True)


def test_a_new_folder_passes_with_no_warning_and_is_left_alone(config, tmp_path, capsys):
    before = set(tmp_path.rglob("*"))
    check(config)
    assert capsys.readouterr() == (f"{config} is valid (sites: 6; programmes: shed, cycle, temperature)\n", "")
    assert set(tmp_path.rglob("*")) == before


def test_one_run_lists_the_faults_of_policy_roster_and_keys(config, tmp_path, monkeypatch):
    append(tmp_path / "policy.yaml", "colour: red\n")
    append(tmp_path / "sites.csv", "S7,School,V7,shed,2OO\n")
    reissue(tmp_path, "vtn", days=-1)
    monkeypatch.setenv("OADR_BROKER_UPSTREAM__SIGNATURES__SIGN", '{"cert": "certs/ven.crt", "key": "certs/vtn.key"}')
    with pytest.raises(BrokerError) as raised:
        check(config)
    policy, roster, certificate, key = str(raised.value).replace(f"{tmp_path}/", "").splitlines()
    assert '"colour" is not a setting' in policy
    assert roster == 'sites.csv row 8: capacity_kw is "2OO"; expected a number'
    assert certificate.startswith("downstream.tls: certs/vtn.crt expired on")
    assert key.startswith("upstream.signatures.sign: certs/vtn.key is not the key")


def test_suspect_files_pass_with_warnings(config, tmp_path, capsys):
    append(tmp_path / "sites.csv", "S7,School,V7,shed,20\n")
    reissue(tmp_path, "ven", days=10)
    (tmp_path / "certs/vtn.key").chmod(0o644)
    check(config)
    site, key, certificate = capsys.readouterr().err.splitlines()
    assert "S7: no fingerprint or XMPP address" in site
    assert "every user can read the private key" in key
    assert "ven.crt expires on" in certificate


@pytest.mark.parametrize(
    ("section", "override", "warning"),
    [
        ("DOWNSTREAM", '{"tls": null, "insecure": true}', "plain HTTP"),
        ("DOWNSTREAM", '{"poll_every": "PT5M"}', "offline_after is under twice"),
        ("NOTIFY", '{"email": {"url": "smtp://127.0.0.1", "sender": "dr@example.org"}}', "public_url is not set"),
        ("NOTIFY", '{"operators": ["json://127.0.0.1", "slak://token"]}', "does not know URL number 2"),
        ("UPSTREAM", "null", "no upstream section"),
        ("OPS", '{"token": "short"}', "ops.token is easy to guess"),
        ("OPS", '{"token": null}', "ops.token is not set"),
        ("OPS", '{"listen": "127.0.0.1:8443"}', "cannot serve both"),
    ],
)
def test_suspect_settings_pass_with_a_warning(config, monkeypatch, capsys, section, override, warning):
    monkeypatch.setenv(f"OADR_BROKER_{section}", override)
    check(config)
    (line,) = capsys.readouterr().err.splitlines()
    assert warning in line


def test_a_cap_for_a_misspelt_group_passes_with_a_warning(config, tmp_path, capsys):
    append(
        tmp_path / "policy.yaml",
        "  - {id: more, strategy: split, group_caps_kw: {north: 5, Suoth: 5}, baseline: *baseline}\n",
    )
    check(config)
    (line,) = capsys.readouterr().err.splitlines()
    assert 'caps the group "Suoth"' in line


def test_a_key_or_a_variable_that_has_no_effect_is_named(config, tmp_path, monkeypatch, capsys):
    append(tmp_path / "policy.yaml", "  - {id: more, strategy: relay, on_shortfall: opt_out}\n")
    for name in ("STRIKT", "REDIS_PORT_6379_TCP_ADDR", "SERVICE_HOST", "OPS_SERVICE_PORT_HTTP", "PORT"):
        monkeypatch.setenv(f"OADR_BROKER_{name}", "1")
    check(config)
    variable, key, signal, baseline = capsys.readouterr().err.splitlines()
    assert "ignored the environment variable OADR_BROKER_STRIKT" in variable
    assert 'programme "more": ignored on_shortfall' in key
    assert 'programme "more" names no signal' in signal
    assert 'programme "more" names no baseline method' in baseline


def test_a_group_that_escapes_its_cap_by_its_spelling_passes_with_a_warning(config, tmp_path, capsys):
    append(tmp_path / "policy.yaml", "  - {id: more, strategy: split, group_caps_kw: {north: 5}}\n")
    roster = "site_id,name,ven_id,program,capacity_kw,group\nA,a,VA,more,9,north\nB,b,VB,more,9,North.\n"
    (tmp_path / "sites.csv").write_text(roster)
    check(config)
    assert 'caps the group "north", but not "North."' in capsys.readouterr().err


def test_a_store_that_cannot_be_read_is_only_a_warning_unless_it_is_asked_for(config, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("OADR_BROKER_REDIS__URL", f"unix://{tmp_path}/none")
    check(config)
    assert "the store may have other schools than the file, but cannot be read" in capsys.readouterr().err
    with pytest.raises(BrokerError, match="Redis"):
        check(config, from_store=True)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("relay, simple_levels: {1: 1, 1.0: 2}", "one value is given twice"),
        ("relay, signal: {name: SIMPLE, type: price}", "the type of SIMPLE is one of level"),
        ("relay, signal: {name: ELECTRICITY_PRICE, type: price}", "a price needs a unit"),
        ("relay, signal: {name: SIMPLE, type: level, min: 3, max: 1}", "min is 3, above the max of 1"),
        ("relay, signal: {name: SIMPLE, type: level, min: 0, values: [1]}", "either values, or min and max"),
        ("split, signal: {name: LOAD_DISPATCH, type: setpoint, unit: MW}", 'is kW, not "MW"'),
        ("split, signal: {name: SIMPLE, type: level}", "the signal of a split is LOAD_DISPATCH"),
        ("relay, name: {zh: 甲}", "'en' or 'zh-TW'"),
    ],
)
def test_a_mistaken_signal_name_or_level_is_refused(config, tmp_path, keys, cause):
    append(tmp_path / "policy.yaml", f"  - {{id: more, strategy: {keys}}}\n")
    with pytest.raises(BrokerError, match=cause):
        check(config)


async def test_warnings_and_errors_follow_the_locale(config, tmp_path, monkeypatch):
    append(tmp_path / "policy.yaml", "colour: red\n")
    append(tmp_path / "sites.csv", "S7,School,V7,shed,2OO\n")
    monkeypatch.setenv("OADR_BROKER_OPS__TOKEN", "short")
    monkeypatch.setenv("LC_ALL", "zh_TW.UTF-8")
    monkeypatch.setenv("PYTHONUTF8", "1")
    printed = (await oadr_broker("check", "--config", config, status=1)).err
    assert "warning: ops.token 容易被猜中" in printed
    assert '沒有 "colour" 這項設定' in printed
    assert "sites.csv 第 8 列：" in printed


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("EMAIL", '{"url": "imap://user:s3cret@mail.example", "sender": "dr@example.org"}'),
        ("EMAIL", '{"url": "smtps://user:s3cret/@mail.example", "sender": "dr@example.org"}'),
        ("EMAIL", '{"url": "smtps://user:s3cret@mail.example", "sender": "dr"}'),
        ("OPERATORS", "s3cret"),
    ],
)
def test_a_bad_channel_is_refused_without_showing_its_secret(config, monkeypatch, name, value):
    monkeypatch.setenv(f"OADR_BROKER_NOTIFY__{name}", value)
    with pytest.raises(BrokerError, match=rf"notify\.{name.lower()}.*expected") as raised:
        check(config)
    assert "s3cret" not in str(raised.value)
