"""The messages of OpenADR 2.0b as frozen, typed values, one module for each service."""
