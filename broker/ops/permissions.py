"""Who may use each route. A route that declares nothing is closed to users who are confined to groups."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from broker.i18n import Text
from broker.ops.problems import ApiError
from broker.policy.site import Site
from broker.store.access.users import User, UserRole

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])

CallerRole = Literal["admin", "operator", "viewer", "read_only"]
"""A user's role. `ops.token` is an operator, and `ops.read_only_token` is `read_only`, which is a viewer."""

_RANKS: dict[CallerRole, int] = {"read_only": 0, "viewer": 0, "operator": 1, "admin": 2}


@dataclass(frozen=True, slots=True)
class Caller:
    role: CallerRole
    user: User | None = None
    """The user who is logged in; None for the holder of a token."""
    session: str | None = None
    csrf_token: str | None = None

    @property
    def name(self) -> str:
        return self.user.name if self.user else ""

    @property
    def groups(self) -> tuple[str, ...]:
        """The groups that the caller is confined to. Empty for the whole portfolio."""
        return self.user.groups if self.user else ()

    def sees(self, site: Site) -> bool:
        return not self.groups or site.group in self.groups

    def covers(self, groups: Collection[str]) -> bool:
        """Whether these groups are all the caller's own. No groups at all stand for the whole portfolio."""
        return not self.groups or (bool(groups) and set(groups) <= set(self.groups))


@dataclass(frozen=True, slots=True)
class Permission:
    role: UserRole
    """The least role that may use the route."""
    confined: bool
    """Whether a user who is confined to groups may use it."""

    def check(self, caller: Caller) -> None:
        if _RANKS[caller.role] < _RANKS[self.role]:
            raise ApiError(403, "Authorization", self._why_not(caller))
        if caller.groups and not self.confined:
            raise whole_portfolio(caller)

    def _why_not(self, caller: Caller) -> Text:
        if caller.role == "read_only":
            return Text("access.read_only")
        return Text("access.needs_admin") if self.role == "admin" else Text("access.needs_operator")


_declared: dict[Callable[..., Any], tuple[UserRole | None, bool]] = {}


def allow(role: UserRole | None = None, *, confined: bool = False) -> Callable[[Endpoint], Endpoint]:
    """Declares who may use a route. The role is by default viewer for GET, and operator for any other method.

    A route that allows `confined` users takes its schools only from `ApiContext`, which holds just theirs.
    """

    def declare(endpoint: Endpoint) -> Endpoint:
        _declared[endpoint] = role, confined
        return endpoint

    return declare


def permission_of(endpoint: Callable[..., Any], method: str) -> Permission:
    role, confined = _declared.get(endpoint, (None, False))
    return Permission(role or ("viewer" if method == "GET" else "operator"), confined)


def whole_portfolio(caller: Caller, field: str = "Authorization") -> ApiError:
    """The refusal of what reaches beyond a confined caller's groups."""
    return ApiError(403, field, Text("access.confined", groups=caller.groups))
