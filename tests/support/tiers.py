"""Real brokers in two tiers, on one clock and with mutual TLS throughout."""

import yaml

from tests.support.deployment import DEPLOY
from tests.support.rig import eventually

TOP_POLICY = yaml.safe_load(yaml.safe_load((DEPLOY / "regions" / "top.yaml").read_text())["files"]["policy.yaml"])


async def region_under(top, make_rig, site_id, *, upstream=None, **options):
    """Starts the regional broker that `top` has on its roster as `site_id`. `top` needs `tls=True`."""
    own = {"url": top.url, "insecure": None, "tls": top.files.key_pair(site_id) | {"ca": top.files.pki.ca}}
    settings = {"upstream": own | {"poll_every": "PT0.1S"} | (upstream or {})}
    region = await make_rig(clock=top.clock, settings=settings, **options)
    await eventually(region.store.reports.requests.count)
    return region
