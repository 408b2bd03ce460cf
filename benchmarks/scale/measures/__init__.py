"""Each module starts the servers that it needs, and yields its figures."""
