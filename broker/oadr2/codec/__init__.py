"""Reads and writes the messages as XML. No I/O."""
