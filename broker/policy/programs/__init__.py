"""A policy file's programmes, with their calendars and rules."""
