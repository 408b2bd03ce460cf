"""What commands change is in the audit trail, like what the API changes."""

from broker.cli.commands.init import write_starter
from broker.cli.store_access import attached
from broker.files.configuration import load_configuration
from tests.support.command import oadr_broker


async def test_each_command_that_changes_something_leaves_an_entry(tmp_path):
    config, file, backup = write_starter(tmp_path / "broker", key_type="ecc"), tmp_path / "new.csv", tmp_path / "all.gz"
    file.write_text("site_id,name,ven_id,program,capacity_kw\nX1,a,V1,shed,1\n")
    async with attached(load_configuration(config)) as context:
        for command in (
            ("sites", "import", file),
            ("sites", "import", file),
            ("certs", "issue", "--site", "X1", "--key-type", "ecc"),
            ("backup", backup),
            ("restore", backup, "--replace"),
        ):
            await oadr_broker(*command, "--config", config)
        trail = await context.store.audit.latest(0, 10)
    assert [(entry.via, entry.action, entry.subject) for entry in reversed(trail)] == [
        ("broker", "roster.import", ""),
        ("command", "roster.import", "new.csv"),
        ("command", "certs.issue", "X1"),
        ("command", "store.restore", "all.gz"),
    ]
