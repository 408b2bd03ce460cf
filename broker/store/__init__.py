"""All state, in Redis: the only code that speaks to it."""
