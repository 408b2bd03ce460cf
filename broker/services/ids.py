"""Fresh IDs."""

import secrets


def new_id(kind: str) -> str:
    """Returns a random ID that begins with `kind`, so that peers which guess at types do not read it as a number."""
    return f"{kind}-{secrets.token_hex(8)}"
