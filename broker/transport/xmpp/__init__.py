"""XMPP, as a client of someone else's server."""
