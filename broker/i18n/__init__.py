"""Reasons, warnings and errors for people: a code with parameters, and a catalogue of sentences for each language."""

from broker.i18n.catalogue import ENGLISH, LANGUAGES, Language, negotiate
from broker.i18n.formatting import quoted
from broker.i18n.text import NO_TEXT, Text

__all__ = ["ENGLISH", "LANGUAGES", "NO_TEXT", "Language", "Text", "negotiate", "quoted"]
