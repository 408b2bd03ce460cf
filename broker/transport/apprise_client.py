"""Sends a message to one Apprise URL: a chat service, an SMS gateway or a webhook."""

import logging

from broker.errors import BrokerError
from broker.i18n import Text


class AppriseFailed(BrokerError):
    """The service did not take the message."""

    def __init__(self, text: Text, *, permanent: bool) -> None:
        super().__init__(text)
        self.permanent = permanent


def send(url: str, title: str, body: str, *, warning: bool, timeout_s: float) -> None:
    """Blocks until the service has taken the message. Raises AppriseFailed."""
    import apprise  # Here, since it and its plugins are large, and most processes never send.

    # Its own log lines may quote a URL, which holds the channel's secret.
    logging.getLogger("apprise").propagate = False
    services = apprise.Apprise(asset=apprise.AppriseAsset(app_id="oadr-broker", app_desc="oadr-broker"))
    if not services.add(url):
        raise AppriseFailed(Text("notice.unknown_channel"), permanent=True)
    result = services.notify(
        body=body,
        title=title,
        notify_type=apprise.NotifyType.WARNING if warning else apprise.NotifyType.INFO,
        body_format=apprise.NotifyFormat.TEXT,  # So that a service which takes HTML gets it escaped.
        timeout=timeout_s,
        log_level=logging.WARNING,
    )
    if not result:
        cause = next((entry.message for entry in result.logs()), "")
        raise AppriseFailed(Text("notice.channel_failed", cause=cause[:200]), permanent=False)
