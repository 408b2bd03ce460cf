"""Injects meter faults into measured school load, and scores the validation of it."""
