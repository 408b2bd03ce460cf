"""OpenADR messages as frozen, typed values, and XML to and from them."""
