"""The link to the utility: how it stands, its latest messages, and leaving or rejoining."""

from collections.abc import Mapping
from datetime import datetime
from enum import StrEnum

from fastapi import APIRouter

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.messages import Message, messages_of
from broker.ops.api.models import ApiModel, Paged, RecordView, ResultPage
from broker.ops.language import LocalizedText, text_of
from broker.ops.problems import ApiError
from broker.store.records.journal import UTILITY
from broker.store.records.utility import Operation

router = APIRouter(tags=["utility"])


class UtilityState(StrEnum):
    CONNECTED = "connected"
    CONNECTING = "connecting"
    TROUBLE = "trouble"
    STOPPED = "stopped"
    """No replica is speaking to the utility."""
    LEFT = "left"
    NONE = "none"
    """The settings name no utility."""


class LinkFailureView(RecordView):
    at: datetime
    text: str
    cause_text: LocalizedText = text_of("text")


class UtilityLink(ApiModel):
    state: UtilityState
    vtn_id: str | None
    ven_id: str | None
    registration_id: str | None
    heard_at: datetime | None
    left_at: datetime | None
    troubles: Mapping[Operation, LinkFailureView]
    """What is going wrong now."""


@router.get("/utility")
async def get_utility(api: Api) -> UtilityLink:
    utility = api.store.utility
    registration = await utility.registration()
    left_at = await utility.left_at()
    failures = await utility.failures.all()
    conditions = {
        UtilityState.NONE: not api.settings.upstream,
        UtilityState.LEFT: left_at and not registration,
        UtilityState.STOPPED: not await utility.has_leader(),
        UtilityState.TROUBLE: failures,
        UtilityState.CONNECTING: not registration,
    }
    return UtilityLink(
        state=next((state for state, holds in conditions.items() if holds), UtilityState.CONNECTED),
        vtn_id=registration.vtn_id or None if registration else None,
        ven_id=registration.ven_id if registration else None,
        registration_id=registration.id or None if registration else None,
        heard_at=await utility.last_seen(),
        left_at=left_at,
        troubles={operation: LinkFailureView.model_validate(failure) for operation, failure in failures.items()},
    )


@router.get("/utility/messages")
async def list_utility_messages(api: Api, paging: Paged) -> ResultPage[Message]:
    return await messages_of(api, UTILITY, paging)


@router.post("/utility/leave", status_code=204)
async def leave_utility(api: Api) -> None:
    """Cancels the broker's registration. It receives no events and sends no reports until it rejoins."""
    _require_utility(api)
    async with api.change("utility.leave") as tx:
        api.store.utility.leave(tx, api.now)


@router.post("/utility/rejoin", status_code=204)
async def rejoin_utility(api: Api) -> None:
    _require_utility(api)
    async with api.change("utility.rejoin") as tx:
        api.store.utility.rejoin(tx)


def _require_utility(api: ApiContext) -> None:
    if not api.settings.upstream:
        raise ApiError(409, None, Text("utility.not_configured"))
