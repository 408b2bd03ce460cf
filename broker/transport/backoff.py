"""Truncated binary exponential back-off (section 9.1.7)."""

import random

_JITTER = 0.1


class Backoff:
    def __init__(self, first_s: float = 1, most_s: float = 60) -> None:
        self._first_s = min(first_s, most_s)
        self._most_s = most_s
        self._coming_s = self._first_s

    def next_s(self) -> float:
        """How long to wait after one more failure."""
        wait_s = self._coming_s
        self._coming_s = min(wait_s * 2, self._most_s)
        return wait_s * random.uniform(1 - _JITTER, 1 + _JITTER)

    def reset(self) -> None:
        self._coming_s = self._first_s
