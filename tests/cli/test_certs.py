import stat

import pytest

from broker.cli.commands.init import write_starter
from broker.oadr2 import wire
from broker.settings import Limits, Tls
from broker.simulator.school import School
from broker.transport.http.client import HttpClient
from broker.transport.tls import client_context
from tests.support.command import oadr_broker
from tests.support.rig import site


@pytest.mark.parametrize("key_type", ["rsa", "ecc"])
async def test_a_school_is_brought_on_and_rotated_while_the_broker_runs(make_rig, tmp_path, key_type):
    ca, vtn, out = tmp_path / "ca.crt", tmp_path / "vtn.crt", tmp_path / "out"
    await oadr_broker("certs", "ca", ca, "--key-type", key_type)
    await oadr_broker("certs", "server", vtn, "--ca", ca, "--host", "127.0.0.1", "--key-type", key_type)
    tls = {"cert": vtn, "key": vtn.with_suffix(".key"), "ca": ca}
    rig = await make_rig(tls=True, sites=[site(1, fingerprint="")], settings={"downstream": {"tls": tls}})

    def certs(command, *more, **options):
        return oadr_broker("certs", command, "--config", rig.files.config, *more, **options)

    def client(cert):
        return HttpClient(
            client_context(Tls(cert=cert, key=cert.with_suffix(".key"), ca=ca)), timeout_s=30, limits=Limits()
        )

    async def code(school):
        return (await school.send(wire.RequestEvent("r", school.ven_id))).response.code

    issued = await certs("issue", "--all", "--output", out, "--key-type", key_type)
    await certs("rotate", "--site", "S001", "--output", out, "--key-type", key_type)
    first, (second,) = out / "S001.crt", out.glob("S001-*.crt")
    assert (await oadr_broker("certs", "fingerprint", first)).out.split()[0] == issued.out.split()[0]
    assert {stat.S_IMODE(key.stat().st_mode) for key in [*out.glob("*.key"), ca.with_suffix(".key")]} == {0o600}

    async with client(first) as old_client, client(second) as new_client:
        old, new = (School("VEN_S001", each.link(rig.url), rig.clock) for each in (old_client, new_client))
        await old.register()
        assert [await code(old), await code(new)] == [200, 200]
        await certs("finish", "--all")
        assert [await code(old), await code(new)] == [463, 200]  # On the connections that were already open.


async def test_a_key_is_never_overwritten_and_an_unknown_site_is_named(rig, tmp_path):
    ca = tmp_path / "ca.crt"
    await oadr_broker("certs", "ca", ca, "--key-type", "ecc")
    key = ca.with_suffix(".key").read_bytes()
    await oadr_broker("certs", "ca", ca, "--key-type", "ecc", status=1)
    assert ca.with_suffix(".key").read_bytes() == key
    result = await oadr_broker("certs", "issue", "--config", rig.files.config, "--ca", ca, "--site", "S9", status=1)
    assert "S9 is not on the roster" in result.err


async def test_a_step_out_of_turn_names_the_right_one(tmp_path):
    config = ("--config", write_starter(tmp_path, key_type="ecc"))
    result = await oadr_broker("certs", "issue", *config, "--site", "S001", status=1)
    assert "S001 has one certificate, so its next step is `certs rotate`" in result.err
    assert "nothing to do" in (await oadr_broker("certs", "finish", *config, "--all")).out


async def test_no_key_is_written_when_one_school_cannot_have_one(tmp_path, monkeypatch):
    config = write_starter(tmp_path, key_type="ecc")
    (tmp_path / "sites.csv").write_text(
        "site_id,name,ven_id,program,capacity_kw,xmpp_address\nA,a,A,shed,1,\nB,b,B,shed,1,vtn@xmpp.example\n"
    )
    monkeypatch.setenv("OADR_BROKER_DOWNSTREAM__XMPP__JID", "vtn@xmpp.example/broker")
    result = await oadr_broker("certs", "issue", "--config", config, "--all", "--output", tmp_path / "new", status=1)
    assert "would log in as the broker itself" in result.err
    assert not (tmp_path / "new").exists()


async def test_fingerprints_go_to_standard_output_while_a_terminal_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # rich then takes standard error for a terminal
    config = write_starter(tmp_path, key_type="ecc")
    result = await oadr_broker("certs", "rotate", "--config", config, "--all", "--key-type", "ecc")
    assert result.out.count(".crt\n") == 6
