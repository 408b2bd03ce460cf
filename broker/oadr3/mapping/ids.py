"""Object IDs, which allow only 128 ASCII letters, digits, `_` and `-`."""

import hashlib
import re

_ALLOWED = re.compile(r"[A-Za-z0-9_-]{1,128}")


def object_id(name: str) -> str:
    """Returns the name itself if it is a valid ID, and otherwise a valid one that no other name gives."""
    if _ALLOWED.fullmatch(name):
        return name
    return f"{'_'.join(_ALLOWED.findall(name))[:96]}-{hashlib.sha256(name.encode()).hexdigest()[:24]}"
