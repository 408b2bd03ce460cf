"""The routes under /api/v1, one module for each kind of thing. Each has a `router`."""

from importlib import import_module

_MODULES = (
    "session",
    "overview",
    "forecast",
    "programs",
    "policy",
    "calendar",
    "opt_outs",
    "credentials",
    "site_records",
    "onboarding",
    "meters",
    "meter_corrections",
    "sites",  # An ID may hold a slash, so routes that go on after a site's ID come before this.
    "roster",
    "meter_history",
    "events",
    "event_sites",
    "local_events",
    "settlements",
    "periods",
    "statements",
    "utility",
    "notices",
    "jobs",
    "audit",
    "users",
    "connections",
)

ROUTERS = tuple(import_module(f"{__name__}.{name}").router for name in _MODULES)
