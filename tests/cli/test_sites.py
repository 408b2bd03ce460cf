import pytest

from broker.cli.commands.init import write_starter
from broker.files.sites.roster import read_roster
from tests.support.command import oadr_broker


@pytest.fixture
def sites(tmp_path):
    config = write_starter(tmp_path / "broker", key_type="ecc")
    return lambda command, *more, **options: oadr_broker("sites", command, "--config", config, *more, **options)


async def test_an_import_is_previewed_then_saved_and_an_export_reads_back_unchanged(sites, tmp_path):
    file, exported = tmp_path / "more.csv", tmp_path / "all.xlsx"
    file.write_bytes("Site ID;Name;VEN ID;Program;Capacity kW\r\n007;=大安國小;VEN_007;shed;12,5\r\n".encode("cp950"))
    assert "1 added" in (await sites("import", file, "--dry-run")).out
    assert "1 added" in (await sites("import", file)).out

    await sites("export", exported)
    added, *others = read_roster(exported.read_bytes(), "export")
    assert (added.id, added.name, added.capacity_kw) == ("007", "=大安國小", 12.5)
    assert f"0 added, 0 changed, 0 retired, {1 + len(others)} unchanged" in (await sites("import", exported)).out


async def test_an_import_with_bad_rows_lists_them_all_and_saves_nothing(sites, tmp_path):
    file = tmp_path / "bad.csv"
    file.write_text("site_id,name,ven_id,program,capacity_kw\nX1,a,V1,shed,1\nX2,b,V2,shed,2OO\nX3,c,V3,shde,3\n")
    result = await sites("import", file, status=1)
    assert "row 3" in result.err
    assert "row 4" in result.err
    assert "X1" not in (await sites("export")).out


async def test_an_import_leaves_alone_the_columns_that_its_file_lacks(sites, tmp_path):
    before = read_roster((await sites("export")).out.encode(), "export")[0]
    file = tmp_path / "capacities.csv"
    file.write_text(f"site_id,name,ven_id,program,capacity_kw\n{before.id},x,{before.ven_id},{before.program},7\n")
    await sites("import", file)
    after = read_roster((await sites("export")).out.encode(), "export")[0]
    assert before.fingerprints
    assert (after.capacity_kw, after.fingerprints) == (7, before.fingerprints)


async def test_an_import_before_the_first_start_is_not_undone_by_the_settings_roster(sites, tmp_path):
    file = tmp_path / "one.csv"
    file.write_text("site_id,name,ven_id,program,capacity_kw\nS001,x,VEN_S001,shed,7\n")
    assert "0 added, 1 changed" in (await sites("import", file, "--retire-missing")).out
    roster = read_roster((await sites("export")).out.encode(), "export")
    assert [(site.id, site.capacity_kw) for site in roster if not site.retired] == [("S001", 7)]


@pytest.mark.parametrize(("name", "advice"), [("all.json", ".csv or .xlsx"), ("no/all.csv", "a folder that exists")])
async def test_an_export_refuses_a_file_that_it_cannot_write(sites, tmp_path, name, advice):
    assert advice in (await sites("export", tmp_path / name, status=1)).err
    assert not (tmp_path / name).exists()
