"""Makes, hashes and checks passwords, with Argon2id."""

import asyncio
import secrets
import unicodedata
from concurrent.futures import ThreadPoolExecutor

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)  # OWASP's figures.
# One at a time, so that a flood of log-ins takes one core and 19 MiB, and no thread that a dispatch needs.
_THREAD = ThreadPoolExecutor(1, "passwords")
_UNMISTAKABLE = "abcdefghjkmnpqrstuvwxyz23456789"


def new_password() -> str:
    """About 79 random bits, in a form that can be read out over the telephone."""
    return "-".join("".join(secrets.choice(_UNMISTAKABLE) for _ in range(4)) for _ in range(4))


async def hash_password(password: str) -> str:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, _HASHER.hash, _bytes(password))


async def verify(password: str, password_hash: str | None) -> bool:
    """Whether the password matches. Without a hash it takes as long, so that the time does not tell who exists."""
    if password_hash is None:
        await hash_password(password)
        return False
    try:
        return await asyncio.get_running_loop().run_in_executor(
            _THREAD, _HASHER.verify, password_hash, _bytes(password)
        )
    except (VerificationError, InvalidHashError):
        return False


def _bytes(password: str) -> bytes:
    """Normalised, since a Chinese keyboard may type full-width letters."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")
