"""The aggregator's decisions, as pure functions: no I/O, no XML, no clock."""
