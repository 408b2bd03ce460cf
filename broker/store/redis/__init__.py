"""The connection to Redis, and what is built straight on it: transactions, tables and leases."""
