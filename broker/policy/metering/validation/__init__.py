"""Decides which readings to believe. `step.validate` is the way in; the other modules hold its rules."""
