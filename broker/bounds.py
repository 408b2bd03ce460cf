"""The default bounds on one message, shared by the decoder and the settings that may change them."""

NESTING = 40
INTERVALS = 20_000
EVENTS = 200
ID_LENGTH = 256
