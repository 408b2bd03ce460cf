"""Notices to people: mail to schools, and messages to the operators."""
