"""`check` lists every fault, warns of what is suspect, and changes nothing."""

from datetime import timedelta

import pytest

from broker.cli.check import check
from broker.cli.init import write_starter
from broker.errors import BrokerError
from broker.transport.certificates import issue, make_ca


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
    append(tmp_path / "policy.yaml", "  - {id: more, strategy: split, group_caps_kw: {north: 5, Suoth: 5}}\n")
    check(config)
    (line,) = capsys.readouterr().err.splitlines()
    assert 'caps the group "Suoth"' in line
