"""Sends a message to one Apprise URL: a chat service, an SMS gateway or a webhook."""

import logging
from typing import TYPE_CHECKING

from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from apprise import Apprise


class AppriseFailed(BrokerError):
    """The service did not take the message."""

    def __init__(self, text: Text, *, permanent: bool) -> None:
        super().__init__(text)
        self.permanent = permanent


def send(url: str, title: str, body: str, *, warning: bool, timeout_s: float) -> None:
    """Blocks until the service has taken the message. Raises AppriseFailed."""
    if not (services := _load(url)):
        raise AppriseFailed(Text("notice.unknown_channel"), permanent=True)
    result = services.notify(
        body=body,
        title=title,
        notify_type="warning" if warning else "info",
        body_format="text",  # So that a service which takes HTML gets it escaped.
        timeout=timeout_s,
        log_level=logging.WARNING,
    )
    if not result:
        cause = next((entry.message for entry in result.logs()), "")
        raise AppriseFailed(Text("notice.channel_failed", cause=cause[:200]), permanent=False)


def is_known(url: str) -> bool:
    """Returns whether Apprise can read the URL. Nothing is sent."""
    return bool(_load(url))


def _load(url: str) -> "Apprise | None":
    import apprise  # Here, since it and its plugins are large, and most processes never send.

    # Its own log lines may quote a URL, which holds the channel's secret.
    logging.getLogger("apprise").propagate = False
    services = apprise.Apprise(asset=apprise.AppriseAsset(app_id="oadr-broker", app_desc="oadr-broker"))
    return services if services.add(url) else None
