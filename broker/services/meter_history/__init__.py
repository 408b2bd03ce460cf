"""Imports meter history from files, and exports what is stored."""
