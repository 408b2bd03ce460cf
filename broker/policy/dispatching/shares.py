"""The arithmetic of a split: dividing an amount among schools, and moving as few shares as will close a gap."""

from dataclasses import dataclass, replace

import numpy as np

from broker.policy.metering.event_load import Flags, Floats

WATT = 0.001


@dataclass(frozen=True, slots=True)
class Pool:
    """The schools that can share one interval, as arrays in one order."""

    capacity_kw: Floats
    limit_kw: Floats
    """The most that each can be asked now."""
    weight: Floats
    delivery_ratio: Floats
    """The kW expected for each kW asked."""
    burden: Floats
    """How much each has given in this period; when not all are needed, the least burdened go first."""
    min_kw: float = 0.0

    def without(self, members: Flags) -> "Pool":
        return replace(self, limit_kw=np.where(members, 0, self.limit_kw))

    def capped(self, members: Flags, cap_kw: float) -> "Pool":
        """The pool with those members' limits lowered so that together they cannot pass `cap_kw`."""
        group = replace(
            self, limit_kw=np.where(members, self.limit_kw, 0), delivery_ratio=np.ones_like(self.delivery_ratio)
        )
        return replace(self, limit_kw=np.where(members, divide(group, cap_kw), self.limit_kw))


def divide(pool: Pool, amount_kw: float) -> Floats:
    """Shares in proportion to weight, within the limits, that are expected to deliver the amount or all they can."""
    limit_kw = np.where((pool.limit_kw >= pool.min_kw) & (pool.weight > 0), pool.limit_kw, 0)
    shares_kw = _fill(pool, np.zeros_like(limit_kw), limit_kw, amount_kw)
    if ((shares_kw > 0) & (shares_kw < pool.min_kw - WATT / 2)).any():
        order = np.lexsort((-pool.weight, pool.burden))
        order = order[limit_kw[order] > 0]
        enough = np.searchsorted(np.cumsum((limit_kw * pool.delivery_ratio)[order]), amount_kw - WATT / 2) + 1
        most = np.searchsorted(np.cumsum(pool.min_kw * pool.delivery_ratio[order]), amount_kw + WATT / 2)
        chosen = np.zeros(len(limit_kw), dtype=bool)
        chosen[order[: min(max(int(enough), int((shares_kw >= pool.min_kw).sum())), int(most))]] = True
        shares_kw = _fill(pool, chosen * pool.min_kw, chosen * limit_kw, amount_kw)
    return whole_watts(shares_kw)


def move_toward(pool: Pool, shares_kw: Floats, fair_kw: Floats, least_move: float) -> Floats:
    """Shares that deliver what `fair_kw` would, changing only the schools that are furthest from it.

    Each moves by about `least_move` of its capacity or more, so that a small gap is no modification for everyone.
    """
    gap_kw = float(pool.delivery_ratio @ (fair_kw - shares_kw))
    direction = np.sign(gap_kw)
    behind_kw = direction * (fair_kw - shares_kw)
    room_kw = pool.limit_kw - shares_kw if gap_kw > 0 else np.maximum(shares_kw - pool.min_kw, 0)
    # A school with no share yet joins at its fair one, so that a first split that was cut short is completed as it was.
    least_kw = np.where(shares_kw > 0, least_move * pool.capacity_kw, 0)
    move_kw = np.where(behind_kw > 0, np.minimum(np.maximum(behind_kw, least_kw), room_kw), 0)
    order = np.argsort(-behind_kw / np.maximum(pool.capacity_kw, WATT), kind="stable")
    reach_kw = np.cumsum((move_kw * pool.delivery_ratio)[order])
    last = int(np.searchsorted(reach_kw, abs(gap_kw) - WATT / 2))
    if last == len(order):
        return fair_kw
    move_kw[order[last + 1 :]] = 0
    moved_kw = whole_watts(shares_kw + direction * move_kw * min(abs(gap_kw) / reach_kw[last], 1))
    return fair_kw if ((moved_kw > 0) & (moved_kw < pool.min_kw - WATT / 2)).any() else moved_kw


def whole_watts(shares_kw: Floats) -> Floats:
    """Rounded so that the sum is kept: the largest remainders get the odd watts."""
    exact_w = shares_kw * 1000
    watts = np.floor(exact_w + 1e-6)
    odd = round(float(exact_w.sum() - watts.sum()))
    watts[np.argsort(watts - exact_w, kind="stable")[: max(odd, 0)]] += 1
    return watts / 1000


def _fill(pool: Pool, floor_kw: Floats, limit_kw: Floats, amount_kw: float) -> Floats:
    """Raises one level for all, each share being its weight times that level, until the amount is met."""
    if pool.delivery_ratio @ limit_kw <= amount_kw:
        return limit_kw
    # What is delivered grows in straight lines with the level, bending at each school's floor and limit.
    bends = np.concatenate([floor_kw, limit_kw]) / np.tile(np.where(pool.weight > 0, pool.weight, 1), 2)
    order = np.argsort(bends, kind="stable")
    rate = pool.delivery_ratio * pool.weight * (limit_kw > floor_kw)
    slopes = np.cumsum(np.concatenate([rate, -rate])[order]).clip(0)
    levels = bends[order]
    delivered_kw = pool.delivery_ratio @ floor_kw + np.concatenate([[0], np.cumsum(slopes[:-1] * np.diff(levels))])
    return np.clip(float(np.interp(amount_kw, delivered_kw, levels)) * pool.weight, floor_kw, limit_kw)
