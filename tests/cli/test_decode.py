import json

from broker.oadr2 import wire
from tests.support.command import oadr_broker


async def test_decode_prints_json_and_names_its_repairs_unless_strict(tmp_path):
    file = tmp_path / "opt.xml"
    answer = wire.EventResponse("007", 0, wire.OptType.OPT_OUT)
    file.write_bytes(wire.encode(wire.CreatedEvent(wire.ok(), "學校", (answer,))).replace(b"optOut", b"OPTOUT"))
    result = await oadr_broker("decode", file)
    message = json.loads(result.out)
    assert (message["ven_id"], message["event_responses"][0]["event_id"]) == ("學校", "007")
    assert result.err.startswith("repaired: ")
    assert "OPTOUT" in (await oadr_broker("decode", "--strict", file, status=1)).err


async def test_decode_names_the_file_that_it_cannot_read(tmp_path):
    (tmp_path / "cut.xml").write_bytes(wire.encode(wire.Poll("VEN"))[:-20])
    for name in ("cut.xml", "absent.xml"):
        result = await oadr_broker("decode", tmp_path / name, status=1)
        assert (name in result.err, result.out) == (True, "")
