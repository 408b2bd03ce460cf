"""The VEN that faces an OpenADR 3 utility."""
