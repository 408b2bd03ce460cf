"""Bringing a school into the programme: what its vendor needs, and how far it has come."""
