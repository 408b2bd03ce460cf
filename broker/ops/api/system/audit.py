"""The audit trail: who changed what, and when."""

from datetime import datetime

from fastapi import APIRouter

from broker.ops.api.context import Api
from broker.ops.api.models import Paged, RecordView, ResultPage
from broker.ops.language import LocalizedText, text_of

router = APIRouter(tags=["upkeep"])


class AuditEntry(RecordView):
    at: datetime
    via: str
    """`console`, `api`, `command`, `school_page`, or `broker` for what it does by itself."""
    address: str
    user: str
    """Who made the change, if they had logged in by name."""
    action: str
    subject: str
    detail: str
    detail_text: LocalizedText = text_of("detail")


@router.get("/audit")
async def list_audit_trail(api: Api, paging: Paged) -> ResultPage[AuditEntry]:
    """The audit trail, newest first."""
    entries = await api.store.audit.latest(paging.offset, paging.limit)
    return paging.page([AuditEntry.model_validate(entry) for entry in entries], await api.store.audit.count())
