"""OpenADR 2.0a and 2.0b: the messages, their XML, their mapping to the broker's own values, and both faces."""
