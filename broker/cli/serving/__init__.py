"""Puts a broker together and runs it, in one process or several."""
