"""Requests that schemathesis makes up from the official files meet no server error.

OADR_FUZZ_EXAMPLES sets how many each operation gets, for a longer run.
"""

import asyncio
import json
import os
import sys

import pytest
import yaml

from tests.oadr3.support.schools import base_url, rest_school
from tests.support.reference import reference_dir

EXAMPLES = os.environ.get("OADR_FUZZ_EXAMPLES", "2")


@pytest.mark.parametrize("site_id", ["S001", "S002"], ids=["3.0.1", "3.1"])
async def test_no_request_gets_a_server_error(make_rig3, tmp_path, site_id):
    folder = reference_dir() / "openadr3" / "spec"
    # It invents callback addresses, so none may be allowed.
    rig = await make_rig3({"upstream": None, "downstream": {"push_allow": []}})
    school = await rest_school(rig, site_id)
    url = base_url(rig, school.version)
    document = yaml.load((folder / school.version / "openadr3.yaml").read_bytes(), yaml.CSafeLoader)
    document["servers"] = [{"url": url}]  # The file names a public host.
    # With made-up IDs, nearly every request would stop at a 404.
    own_ids = [(await school.standing_event())["id"], "shed", school.client_id]
    document["components"]["schemas"]["objectID"] = {"type": "string", "enum": own_ids}
    (tmp_path / "openadr3.json").write_text(json.dumps(document, default=str))

    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()"),
        *("run", "openadr3.json", "--url", url, "--header", f"Authorization: Bearer {school.token}"),
        *("--seed", "1", "--phases", "fuzzing", "--max-examples", EXAMPLES, "--checks", "not_a_server_error"),
        *("--exclude-path-regex", "mqtt", "--suppress-health-check", "all", "--generation-database", "none"),
        cwd=tmp_path,
        env=os.environ | {"no_proxy": "*"},
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    output = (await process.communicate())[0].decode()

    assert process.returncode == 0, output
    assert await rig.metric("errors_total", code=500) == 0
    for operation in ("GET /events", "POST /reports", "POST /subscriptions", "POST /vens"):
        assert await rig.metric("messages_received_total", type=operation), output
