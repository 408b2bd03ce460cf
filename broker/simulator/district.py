"""Simulated schools on Taipower's three plans, whose meters show how each one really follows its events."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from broker.clock import Clock
from broker.oadr2 import wire
from broker.policy.metering.event_load import Floats
from broker.policy.site import ProgramId, Site, SiteId
from broker.policy.timeline import MINUTE
from broker.simulator.fleet import Conduct
from broker.simulator.load import SchoolLoads
from broker.simulator.openadr3_school import OpenAdr3School
from broker.simulator.school import School
from broker.transport.exchange import Link

TAIPEI = ZoneInfo("Asia/Taipei")

AnySchool = School | OpenAdr3School

_PLANS = ("shed", "cycle", "temperature", "shed")
_PROFILES: tuple[Literal["2.0b", "3.0.1", "3.1"], ...] = ("2.0b", "2.0b", "3.1", "2.0b", "2.0b", "2.0b", "3.0.1")
_PLACES = ("大安", "中山", "信義", "文山", "松山", "南港", "北投", "士林", "萬華", "內湖", "板橋", "新店", "淡水")
_IN_NEW_TAIPEI = ("板橋", "新店", "淡水")
COUNTIES = ("臺北市", "新北市")
_FAILING = 0.2
_FAN_ONLY, _FAN_ONLY_SAVING = 0, 0.85
_USUAL_C, _SAVING_PER_DEGREE = 23, 0.06


class District:
    def __init__(self, schools: int, seed: int, clock: Clock) -> None:
        self._clock = clock
        self._loads = SchoolLoads(schools, seed)
        self._random = np.random.default_rng(seed)
        self.sites = tuple(_site(number, float(kw)) for number, kw in enumerate(self._loads.capacity_kw))
        self.schools: list[AnySchool] = []
        self._conducts: dict[str, tuple[datetime, Conduct]] = {}
        self._shed_kw = np.zeros(schools)
        self.shed_kwh = dict.fromkeys(_PLANS, 0.0)
        """What each plan's schools have truly saved, which the broker can only estimate."""

    def connect(self, link: Link, others: Mapping[SiteId, OpenAdr3School]) -> None:
        """Puts each school on the 2.0b link, unless it is among `others`."""
        self.schools = [others.get(site.id) or School(site.ven_id, link, self._clock) for site in self.sites]

    def members(self, plan: str) -> list[int]:
        return [number for number, site in enumerate(self.sites) if site.program == plan]

    def expect(self, plan: str, event: wire.EiEvent) -> None:
        """Draws who will fail in the plan's event, and how."""
        if members := self.members(plan):
            minutes = event.duration // MINUTE
            conduct = Conduct.draw(self._random, np.ones(len(members)), _FAILING, minutes, common=False)
            self._conducts[plan] = event.start, conduct
            for place, number in enumerate(members):
                self.schools[number].decide = partial(self._decide, plan, place)

    def leavers(self) -> Iterable[tuple[AnySchool, wire.EiEvent]]:
        """Schools that have given up on an event, and have yet to say so."""
        for plan in self._conducts:
            for place, number in enumerate(self.members(plan)):
                school = self.schools[number]
                if (event := _followed(school)) and self._decide(plan, place, event) is wire.OptType.OPT_OUT:
                    yield school, event

    def live(self, start: datetime) -> Floats:
        """Plays one quarter of an hour, and returns each school's kWh."""
        local = start.astimezone(TAIPEI)
        first = local.hour * 60 + local.minute
        load_kw, cooling_kw = (kw[:, first : first + 15] for kw in self._loads.day_kw(local.date()))
        shed_kwh = np.zeros(len(self.sites))
        for plan, (event_start, conduct) in self._conducts.items():
            members = self.members(plan)
            asked_kw = np.array([self._asked_kw(plan, number, start, cooling_kw[number]) for number in members])
            for minute in range(15):
                into_event = (start - event_start) // MINUTE + minute
                self._shed_kw[members] = conduct.respond(
                    self._shed_kw[members], asked_kw[:, minute], cooling_kw[members, minute], into_event
                )
                shed_kwh[members] += self._shed_kw[members] / 60
            self.shed_kwh[plan] += float(shed_kwh[members][asked_kw.any(axis=1)].sum())
        used_kwh: Floats = load_kw.sum(axis=1) / 60 - shed_kwh
        return used_kwh.round(3)

    def _decide(self, plan: str, place: int, event: wire.EiEvent | None) -> wire.OptType | None:
        start, conduct = self._conducts[plan]
        if conduct.silent[place]:
            return None
        left = conduct.opts_out_at[place] <= (self._clock.now() - start) / MINUTE
        return wire.OptType.OPT_OUT if left else wire.OptType.OPT_IN

    def _asked_kw(self, plan: str, number: int, start: datetime, cooling_kw: Floats) -> Floats:
        asked_kw = np.zeros(len(cooling_kw))
        if not (event := _followed(self.schools[number])):
            return asked_kw
        offset = event.start - start
        for interval in event.signals[0].intervals:
            end = offset + (interval.duration or event.duration)
            minutes = slice(max(offset // MINUTE, 0), max(end // MINUTE, 0))
            if plan == "shed":
                asked_kw[minutes] = interval.value
            elif plan == "cycle":
                asked_kw[minutes] = cooling_kw[minutes] * _FAN_ONLY_SAVING * (interval.value == _FAN_ONLY)
            else:
                asked_kw[minutes] = cooling_kw[minutes] * _SAVING_PER_DEGREE * (interval.value - _USUAL_C)
            offset = end
        return asked_kw


def _followed(school: AnySchool) -> wire.EiEvent | None:
    event = school.event
    answer = event and school.acknowledged.answers.get(event.event_id)
    agreed = answer and answer.opt_type is wire.OptType.OPT_IN
    return event if event and agreed and event.status is not wire.EventStatus.CANCELLED else None


def _site(number: int, capacity_kw: float) -> Site:
    site_id = f"S{number + 1:04}"
    namesakes, place = divmod(number, len(_PLACES))
    ordinal = f"第{namesakes + 1}" if namesakes else ""
    name = _PLACES[place] + ordinal + ("國中" if number % 3 == 2 else "國小")
    plan = ProgramId(_PLANS[number % len(_PLANS)])
    site = Site(SiteId(site_id), name, f"VEN_{site_id}", plan, capacity_kw, profile=_PROFILES[number % len(_PROFILES)])
    county = COUNTIES[_PLACES[place] in _IN_NEW_TAIPEI]
    return replace(
        site, group=county, email=f"{site_id.lower()}@schools.example", language="zh-TW" if number % 2 else "en"
    )
