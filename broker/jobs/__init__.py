"""Queued work: load from the store, call the policy, save."""
