"""A school's meters, from what they send to what the utility is told."""

import numpy as np

from broker.services.metering.meter_corrections import set_corrections
from tests.oadr2.support.reports import interval, offer, offering, point, update
from tests.oadr2.support.subscribing import reports_for
from tests.support.rig import QUARTER

REGISTER = point(report_type="reading")


class Meters:
    """A school that has offered some points."""

    @classmethod
    async def of(cls, rig, *points, site_id="S001"):
        self = cls()
        self.rig, self.site_id, self.points = rig, site_id, points
        self.school, (self.request,) = await offering(rig, offer(*points), site_id=site_id)
        return self

    async def send(self, start, *rows, **fields):
        duration = None if self.points[0].report_type == "reading" else QUARTER
        names = [each.r_id for each in self.points]
        values = (dict(zip(names, np.atleast_1d(row).tolist(), strict=False)) for row in rows)
        intervals = (interval(start + n * QUARTER, duration, **each) for n, each in enumerate(values))
        return await update(self.rig, self.school, self.request, *intervals, **fields)

    async def load(self):
        """Today's slots: the kWh of a measured one, and the cause of any other."""
        found = await self.rig.store.readings.intervals(self.site_id, self.rig.at("00:00").timestamp(), 2**32)
        return [round(each.kwh, 6) if each.quality == "measured" else each.cause for each in found]

    async def doubt(self):
        doubt = await self.rig.store.readings.doubts.get(self.site_id)
        return doubt and doubt.cause

    async def site(self):
        return next(each for each in await self.rig.store.sites.all() if each.id == self.site_id)

    async def correct(self, corrections):
        async with self.rig.store.transaction() as tx:
            await set_corrections(self.rig.context, tx, await self.site(), corrections)


def told(rig, request):
    """The utility's latest value for each interval, in order, with Good, Uncertain or Bad."""
    latest = {each.start: each.readings[0] for report in reports_for(rig, request) for each in report.intervals}
    return [(each.value, each.quality.split()[1]) for _, each in sorted(latest.items())]
