"""The policy as a library, in memory. Given readings, events and answers, it decides as the served broker does."""

from broker.engine.checks import EngineError
from broker.engine.engine import Engine, Interval
from broker.policy.forecast.deliverable import Forecast

__all__ = ["Engine", "EngineError", "Forecast", "Interval"]
