"""Whether the policy files are in force, and reading them again."""

from collections.abc import Sequence

from fastapi import APIRouter

from broker.i18n import Text
from broker.ops.api.context import Api
from broker.ops.api.models import ApiModel
from broker.ops.language import LocalizedText
from broker.ops.problems import ApiError
from broker.services import policy_reload

router = APIRouter(tags=["programs"])


class PolicyStatus(ApiModel):
    """As the replica that answers has it."""

    policies: Sequence[str]
    """The policy files, as the settings name them."""
    digest: str | None
    """A digest of the files as they were when the policy in force was read."""
    refusal: LocalizedText | None
    """Why the files as they now stand are not in force."""


@router.get("/policy")
async def get_policy(api: Api) -> PolicyStatus:
    files = api.context.policy_files
    return PolicyStatus(
        policies=api.settings.policies,
        digest=files.digest_in_force if files else None,
        refusal=LocalizedText.of(files.refusal) if files and files.refusal else None,
    )


@router.post("/policy/reload")
async def reload_policy(api: Api) -> PolicyStatus:
    """Reads the files now, as every replica does by itself within seconds. If they are refused it answers 422."""
    if not (files := api.context.policy_files):
        raise ApiError(409, None, Text("reload.no_files"))
    await policy_reload.reload(api.context, files, api.entry)
    if files.refusal:
        raise ApiError(422, None, files.refusal)
    return await get_policy(api)
