"""Runs an unmodified pyoadr-ven as a school, in the environment that has it. It imports nothing of the broker's.

Arguments: the VTN's origin, a certificate with its key, and the CA. Each line of input is one JSON command, and each
line of output the events that the VEN then holds.
"""

import json
import sys
from datetime import datetime

from pyoadr_ven import OpenADRVenAgent

POWER = {
    "r_id": "power",
    "report_type": "usage",
    "reading_type": "Direct Read",
    "units": "powerReal",
    "method_name": "watts",
    "min_frequency": 1,
    "max_frequency": 900,
}
USAGE = {
    "report_name_metadata": "METADATA_TELEMETRY_USAGE",
    "report_interval_secs_default": 900,
    "telemetry_parameters": {"power": POWER},
}


def main(origin, bundle, ca):
    agent = OpenADRVenAgent(
        ven_id="VEN_S001",
        vtn_id="AGGREGATOR",
        vtn_address=origin,
        client_pem_bundle=bundle,
        vtn_ca_cert=ca,
        report_parameters={"telemetry": USAGE},
    )
    for line in sys.stdin:
        command, error = json.loads(line), None
        try:
            if command["do"] == "register":
                agent.register("school")
            elif command["do"] == "measure":
                start, end = (datetime.fromisoformat(command[name]) for name in ("start", "end"))
                agent.add_telemetry_json("telemetry", {"watts": command["watts"]}, start, end)
            else:
                agent.tick()
                agent.send_oadr_poll()  # It would wait out its poll period.
        except Exception as raised:  # It raises after refusing an event.
            error = repr(raised)
        print(json.dumps({"events": agent.active_or_pending_events, "error": error}, default=str), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
