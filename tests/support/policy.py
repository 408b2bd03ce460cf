"""Plain values for tests of the policy, and a portfolio that saves decisions as the store does."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import yaml
from msgspec import structs

from broker.policy.decide import decide
from broker.policy.dispatching.dispatch import Answer
from broker.policy.dispatching.history import record_dispatch
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Grid
from broker.policy.programs.policy import Policy, Programs
from broker.policy.site import Site
from broker.policy.state import SiteState
from broker.policy.timeline import Step
from broker.shipped import POLICIES

MINUTE = timedelta(minutes=1)
START = datetime(2026, 6, 10, 5, tzinfo=UTC)  # A Wednesday, 13:00 in Taipei.
NOTICE = START - 30 * MINUTE


def shipped(name):
    return Programs(Policy.model_validate(yaml.load((POLICIES / f"{name}.yaml").read_text(), yaml.BaseLoader)).programs)


def program(timezone="Asia/Taipei", **keys):
    keys = {"id": "shed", "strategy": "split", "value_means": "reduction"} | keys
    return Policy.model_validate({"timezone": timezone, "programs": [keys]}).programs[0]


def event(*values, key="E1", start=START, minutes=60, **fields):
    steps = tuple(Step(minutes * MINUTE / len(values), value) for value in values)
    return Event(**{"key": key, "revision": 0, "created": start - 30 * MINUTE, "start": start, "steps": steps} | fields)


def readings(baseline_kw, *slots_kw):
    """Flat baselines from an hour before START, met exactly until then; `slots_kw` are the event's slots so far."""
    baseline = np.tile(np.array(baseline_kw, dtype=float)[:, None], 8)
    measured = np.full(baseline.shape, np.nan)
    measured[:, :4] = baseline[:, :4]
    for slot, load_kw in enumerate(slots_kw):
        measured[:, 4 + slot] = load_kw
    return EventLoad(Grid(START - 60 * MINUTE, 15 * MINUTE, 8), baseline, measured)


class Portfolio:
    """Schools S0, S1 and so on. Every decision is checked to change nothing when it is made again."""

    def __init__(self, rules, capacities_kw=(200, 600, 1200)):
        self.rules = rules
        self.schools = [
            SiteState(Site(f"S{n}", f"School {n}", f"VEN{n}", rules.id, kw)) for n, kw in enumerate(capacities_kw)
        ]
        self.dispatches, self.answers = {}, {}

    def set(self, number, **fields):
        self.schools[number] = structs.replace(self.schools[number], **fields)

    def set_site(self, number, **fields):
        self.set(number, site=replace(self.schools[number].site, **fields))

    def states(self, key="E1"):
        return [
            structs.replace(state, dispatch=self.dispatches.get((key, n)), answer=self.answers.get((key, n)))
            for n, state in enumerate(self.schools)
        ]

    def save(self, event, dispatches):
        for dispatch in dispatches:
            number = int(dispatch.site_id[1:])
            self.dispatches[event.key, number] = dispatch
            self.set(number, history=record_dispatch(self.schools[number].history, event, self.rules, dispatch))

    def decide(self, event, now=NOTICE, evidence=None, accept=True):
        decision = decide(event, self.rules, self.states(event.key), now, evidence)
        self.save(event, decision.dispatches)
        again = decide(event, self.rules, self.states(event.key), now, evidence)
        assert (again.dispatches, again.opt_in) == ((), decision.opt_in)
        for number, state in enumerate(self.states(event.key)):
            if accept and state.dispatch and not state.dispatch.cancelled and not state.declined:
                self.answer(number, now, key=event.key)
        return decision

    def answer(self, number, now, opt_in=True, key="E1"):
        dispatch = self.dispatches[key, number]
        self.answers[key, number] = Answer(dispatch.serial, dispatch.modification, opt_in, now)

    def values(self, key="E1"):
        """Each school's values; None where it has no live dispatch."""
        held = (state.dispatch for state in self.states(key))
        return [[step.value for step in each.steps] if each and not each.cancelled else None for each in held]
