"""Certificates and private keys as the commands handle them."""
