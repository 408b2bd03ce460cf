"""The routes under /api/v1, one module for each kind of thing. Each has a `router`."""

from importlib import import_module

_MODULES = (
    "system.session",
    "overview",
    "forecast",
    "programs",
    "policy",
    "calendar",
    "schools.opt_outs",
    "schools.credentials",
    "schools.site_records",
    "schools.onboarding",
    "schools.meters",
    "schools.meter_corrections",
    "schools.sites",  # An ID may hold a slash, so routes that go on after a site's ID come before this.
    "schools.roster",
    "schools.meter_history",
    "events",
    "event_sites",
    "local_events",
    "payments.settlements",
    "payments.periods",
    "payments.statements",
    "system.utility",
    "system.notices",
    "system.jobs",
    "system.audit",
    "system.users",
    "system.connections",
)

ROUTERS = tuple(import_module(f"{__name__}.{name}").router for name in _MODULES)
