"""The routes under /api/v1, one module for each kind of thing."""

from broker.ops.api import (
    audit,
    connections,
    event_sites,
    events,
    jobs,
    local_events,
    opt_outs,
    overview,
    programs,
    roster,
    session,
    settlements,
    site_records,
    sites,
    utility,
)

ROUTERS = (
    session.router,
    overview.router,
    programs.router,
    opt_outs.router,
    site_records.router,
    sites.router,  # An ID may hold a slash, so routes that go on after a site's ID come before this.
    roster.router,
    events.router,
    event_sites.router,
    local_events.router,
    settlements.router,
    utility.router,
    jobs.router,
    audit.router,
    connections.router,
)
