"""Closing periods, adjusting them afterwards, and their statements."""
