"""Adds, changes and removes users, and checks their passwords at a limited rate.

At log-in, a wrong name looks like a wrong password.
"""

import ipaddress
from collections.abc import Iterable
from dataclasses import replace

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.services import passwords
from broker.store import Transaction
from broker.store.access.rate_limits import RateLimit
from broker.store.access.users import User, UserRole, folded_name

_LONGEST_NAME = 100
_SHORTEST_PASSWORD = 8
_LONGEST_PASSWORD = 1024


class InvalidUser(BrokerError):
    def __init__(self, field: str, problem: Text) -> None:
        super().__init__(problem)
        self.field = field


class TooManyAttempts(Exception):
    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s


async def add(
    context: Context, tx: Transaction, name: str, role: UserRole, groups: Iterable[str], password: str
) -> User:
    name = name.strip()
    # The name is a segment of the API's paths.
    if not (name.strip(".") and name.isprintable() and len(name) <= _LONGEST_NAME and "/" not in name):
        raise InvalidUser("name", Text("user.bad_name", most=_LONGEST_NAME))
    if await context.store.users.get(name, tx):
        raise InvalidUser("name", Text("user.exists", name=name))
    user = User(name, role, checked_groups(groups), await _hash(password), context.clock.now())
    context.store.users.put(tx, user)
    return user


async def set_password(context: Context, tx: Transaction, user: User, password: str) -> User:
    """It ends the user's sessions, which are named by the hash."""
    changed = replace(user, password_hash=await _hash(password))
    context.store.users.put(tx, changed)
    return changed


async def authenticate(context: Context, name: str, password: str, address: str) -> User | None:
    """The user, if the password is theirs. An unknown name is treated in every way as a wrong password is."""
    user = await context.store.users.get(name)
    password_hash = user.password_hash if user else None
    account = f"{folded_name(name)} {password_hash}"  # So a reset lets the user in at once.
    limits = [
        RateLimit(f"log-in as {account} from {network_of(address)}", burst=5, every_s=60),
        # Looser, so that guesses from one address cannot shut the user out at another.
        RateLimit(f"log-in as {account}", burst=20, every_s=30),
        log_in_limit(address),
    ]
    if wait_s := await context.store.rate_limits.attempt(limits, context.clock.now()):
        raise TooManyAttempts(wait_s)
    if not await passwords.verify(password, password_hash):
        return None
    await context.store.rate_limits.refund(limits, context.clock.now())
    return user


def log_in_limit(address: str) -> RateLimit:
    """The limit on failed log-ins from one address, by any name or token."""
    return RateLimit(f"log-in from {network_of(address)}", burst=50, every_s=5)


def network_of(address: str) -> str:
    """What a rate limit takes for one caller: an IPv4 address, or the /64 that one IPv6 subscriber has."""
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))


def checked_groups(groups: Iterable[str]) -> tuple[str, ...]:
    """A blank one is refused, lest an unset shell variable give a user the whole portfolio."""
    stripped = {group.strip() for group in groups}
    if not all(group and group.isprintable() for group in stripped):
        raise InvalidUser("groups", Text("user.bad_group"))
    return tuple(sorted(stripped))


def describe(role: UserRole, groups: Iterable[str]) -> Text:
    """A user's rights, for the audit trail."""
    named = {"admin": Text("user.admin"), "operator": Text("user.operator"), "viewer": Text("user.viewer")}[role]
    listed = sorted(groups)
    return Text("user.confined", role=named, groups=listed) if listed else named


async def _hash(password: str) -> str:
    if not _SHORTEST_PASSWORD <= len(password) <= _LONGEST_PASSWORD:
        raise InvalidUser("password", Text("user.bad_password", least=_SHORTEST_PASSWORD, most=_LONGEST_PASSWORD))
    return await passwords.hash_password(password)
