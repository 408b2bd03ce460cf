"""What each event delivered. It is kept with the event, and so outlives the readings."""

from dataclasses import dataclass

from broker.policy.curve import Curve
from broker.policy.settlement import Row, Totals
from broker.policy.site import SiteId
from broker.store.database import Database, Transaction, key
from broker.store.table import Table


@dataclass(frozen=True, slots=True)
class Settlement:
    over: bool
    """False while the event is still to come or running, when the figures are those so far."""
    totals: Totals
    curve: Curve
    terms: str = ""
    """Names the rules by which it was settled."""


class Settlements:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.table: Table[str, Settlement] = Table(db, key("settlements"), Settlement)

    def rows(self, event_key: str) -> Table[SiteId, Row]:
        return Table(self._db, key("settlement", event_key), Row)

    def baselines(self, event_key: str) -> Table[SiteId, bytes]:
        """Each school's baseline over the curve's grid, as little-endian doubles."""
        return Table(self._db, key("baselines", event_key), bytes)

    def forget(self, tx: Transaction, event_key: str) -> None:
        self.table.delete(tx, [event_key])
        self.rows(event_key).drop(tx)
        self.baselines(event_key).drop(tx)
