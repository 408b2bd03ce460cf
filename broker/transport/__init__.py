"""Bytes and peer identity in and out: HTTP, XMPP and TLS."""
