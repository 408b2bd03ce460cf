"""Sums some events' settlements into a line for each school, and one for the portfolio that is their exact sum."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

import numpy as np

from broker.policy.metering.event_load import Flags, Floats, ratio
from broker.policy.settlement import money
from broker.policy.settlement.adjustments import PaymentAdjustment
from broker.policy.settlement.columns import OUTCOMES
from broker.policy.settlement.delivery import Outcome
from broker.policy.site import Site, SiteId
from broker.services.books.results import EventResult, SchoolName

Cell = str | int | float | bool | None
Line = dict[str, Cell]

UNKNOWN = "unknown"

_AMOUNTS = ("asked_kw", "delivered_kw", "asked_kwh", "delivered_kwh")
_EVIDENCE = ("baseline_kwh", "metered_kwh", "uncertainty_kwh")
FIGURES = ("events", "hours", *_AMOUNTS, "coverage", "unknown", "opt_outs", "late_opt_outs", "payment", *_EVIDENCE)
_PLACES = {"coverage": 4, "uncertainty_kwh": 3}
"""Of the figures that need not add up."""
_OPTED_OUT, _OPTED_OUT_LATE = map(OUTCOMES.index, (Outcome.OPTED_OUT, Outcome.OPTED_OUT_LATE))


class SettlementLines:
    """The figures of all are worked out at once, as arrays by school that end with the portfolio's.

    An amount that does not apply is None. One that applies, but that the readings cannot tell, is "unknown".
    """

    def __init__(self, results: Sequence[EventResult], currency: str | None, sites: Mapping[SiteId, Site]) -> None:
        """`results` are all tests, or all real events."""
        self.test = results[0].test
        self.final = all(result.final for result in results)
        self.closed = all(result.closed for result in results)
        self._results, self._currency, self._sites = results, currency, sites
        self._closed_names: dict[SiteId, SchoolName] = {}
        self._adjustments: dict[SiteId, list[PaymentAdjustment]] = {}
        for result in results:
            self._closed_names |= result.names if self.closed else {}
            for site_id, adjustments in result.adjustments.items():
                self._adjustments.setdefault(site_id, []).extend(adjustments)

        row_ids = list(chain.from_iterable(result.rows.site_ids for result in results))
        self.site_ids = sorted(dict.fromkeys(chain(row_ids, self._adjustments)))
        numbers = {site_id: number for number, site_id in enumerate(self.site_ids)}
        self._school_of_row = np.fromiter(map(numbers.__getitem__, row_ids), np.int64, len(row_ids))
        self._rows = np.frombuffer(b"".join(result.rows.packed for result in results), results[0].rows.values.dtype)
        self._figures, self._unknown = self._work_out()

    def schools(self, numbers: Sequence[int], *, with_outcome: bool = False) -> list[Line]:
        """Returns the lines of the schools at these places in `site_ids`. Only a single event has an outcome."""
        outcomes = self._outcomes() if with_outcome else {}
        lines = []
        for number, figures in zip(numbers, self._figures_at(numbers), strict=True):
            site_id = self.site_ids[number]
            school = self._closed_names.get(site_id) or self._sites.get(site_id)
            line: Line = {"site_id": site_id, "name": school.name if school else None}
            if with_outcome:
                line["outcome"] = outcomes.get(number)
            line.update(zip(FIGURES, figures, strict=True), group=school.group or None if school else None)
            line.update(self._books(self._adjustments.get(site_id, ())))
            lines.append(line)
        return lines

    def portfolio(self) -> Line:
        (figures,) = self._figures_at([len(self.site_ids)])
        adjustments = list(chain.from_iterable(self._adjustments.values()))
        return dict(zip(FIGURES, figures, strict=True)) | self._books(adjustments)

    def _work_out(self) -> tuple[dict[str, Floats], dict[str, Flags]]:
        """Returns each figure, with NaN where there is none, and where that is because the readings cannot tell."""
        rows, settled = self._rows, [result.rows for result in self._results if result.rows.site_ids]
        hours, delivered_kwh = self._sums(rows["hours"]), self._known_sums(rows["delivered_kwh"])
        served, undelivered = hours != 0, np.isnan(delivered_kwh)
        asked_kwh = np.where(served, self._known_sums(rows["asked_kwh"]), np.nan)
        unknown = self._counts((rows["hours"] != 0) & np.isnan(rows["delivered_kwh"]))
        unpriced = (unknown > 0) & undelivered
        # Every line's kW is a mean over the same hours, so that power adds up as energy does.
        event_hours = sum(each.event_hours for each in settled) or 1
        figures = {
            "events": np.append(self._counts(np.ones(len(rows), dtype=bool))[:-1], len(settled)),
            "hours": _adding_up(hours, 3),
            "asked_kw": _adding_up(asked_kwh / event_hours, 3),
            "delivered_kw": _adding_up(delivered_kwh / event_hours, 3),
            "asked_kwh": _adding_up(asked_kwh, 3),
            "delivered_kwh": _adding_up(delivered_kwh, 3),
            "coverage": ratio(self._sums(np.nan_to_num(rows["coverage"]) * rows["hours"]), hours, np.nan),
            "unknown": unknown,
            "opt_outs": self._counts(np.isin(rows["outcome"], (_OPTED_OUT, _OPTED_OUT_LATE))),
            "late_opt_outs": self._counts(rows["outcome"] == _OPTED_OUT_LATE),
            "payment": _adding_up(np.where(unpriced, np.nan, self._known_sums(rows["payment"])), 2),
            "baseline_kwh": _adding_up(self._known_sums(rows["baseline_kwh"]), 3),
            "metered_kwh": _adding_up(self._known_sums(rows["measured_kwh"]), 3),
            "uncertainty_kwh": self._uncertainty_kwh(),
        }
        cannot_tell = dict.fromkeys(("delivered_kw", "delivered_kwh", *_EVIDENCE), served & undelivered)
        if any(result.names_amount for result in self._results):
            cannot_tell |= dict.fromkeys(("asked_kw", "asked_kwh"), served & np.isnan(figures["asked_kwh"]))
        if any(result.pays for result in self._results):
            if self.test:
                figures["payment"] = np.zeros(len(hours))
            else:
                cannot_tell["payment"] = unpriced
        return figures, cannot_tell

    def _uncertainty_kwh(self) -> Floats:
        """Schools' own errors add in quadrature. What they share adds in full within each event."""
        variances = self._sums(np.nan_to_num(self._rows["uncertainty_kwh"]) ** 2)
        for values in (result.rows.values for result in self._results):
            common_kwh = np.nan_to_num(values["common_uncertainty_kwh"][~np.isnan(values["uncertainty_kwh"])])
            variances[-1] += common_kwh.sum() ** 2 - common_kwh @ common_kwh
        is_known = self._counts(~np.isnan(self._rows["uncertainty_kwh"])) > 0
        return np.where(is_known, np.sqrt(variances).round(6), np.nan)

    def _sums(self, by_row: Floats | Flags) -> Floats:
        by_school = np.bincount(self._school_of_row, by_row, len(self.site_ids))
        return np.append(by_school, by_school.sum()).astype(np.float64)

    def _counts(self, by_row: Flags) -> Floats:
        return self._sums(by_row).astype(np.int64)

    def _known_sums(self, by_row: Floats) -> Floats:
        """NaN where no row is known."""
        known = ~np.isnan(by_row)
        return np.where(self._counts(known) > 0, self._sums(np.where(known, by_row, 0)).round(6), np.nan)

    def _figures_at(self, numbers: Sequence[int]) -> Iterable[tuple[Cell, ...]]:
        places, columns = np.array(numbers, dtype=np.int64), []
        for name in FIGURES:
            values = self._figures[name][places]
            cells = values.astype(object)
            if name in _PLACES:  # NumPy's rounding is not exact near a half.
                cells[:] = [round(value, _PLACES[name]) for value in cells]
            cells[np.isnan(values)] = None
            if name in self._unknown:
                cells[self._unknown[name][places]] = UNKNOWN
            columns.append(cells.tolist())
        return zip(*columns, strict=True)

    def _outcomes(self) -> dict[int, str]:
        names = [outcome.value for outcome in OUTCOMES]
        outcomes = map(names.__getitem__, self._rows["outcome"].tolist())
        return dict(zip(self._school_of_row.tolist(), outcomes, strict=True))

    def _books(self, adjustments: Sequence[PaymentAdjustment]) -> Line:
        return {
            "currency": self._currency,
            "adjustment_kwh": float(money.add_up(each.delivered_kwh for each in adjustments)) if adjustments else None,
            "adjustment": float(money.add_up(each.amount for each in adjustments)) if adjustments else None,
        }


def _adding_up(amounts: Floats, places: int) -> Floats:
    """Rounds the schools' amounts so that they add up to the last, which is made their sum. NaN stays NaN.

    The largest remainders are rounded up.
    """
    known, scale = np.flatnonzero(~np.isnan(amounts[:-1])), 10**places
    exact = (amounts[known] * scale).round(6)
    units, whole = np.floor(exact), round(math.fsum(exact.tolist()))
    units[np.argsort(units - exact, kind="stable")[: whole - round(units.sum())]] += 1
    rounded = np.full(len(amounts), np.nan)
    if len(known):
        rounded[known], rounded[-1] = units / scale + 0.0, whole / scale
    return rounded
