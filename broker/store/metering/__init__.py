"""The stored readings, each school's load, and the sums of it."""
