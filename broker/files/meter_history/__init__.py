"""Meter history as utilities and suppliers export it. `reader.read_history` is the way in, and `export` the way out."""
