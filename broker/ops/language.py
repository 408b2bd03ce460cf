"""The language of whoever is calling the API, and a sentence as the API gives it to them."""

from contextvars import ContextVar
from typing import Any

from pydantic import AliasPath, BaseModel, ConfigDict, Field, model_validator

from broker.i18n import ENGLISH, Language, Text

caller_language: ContextVar[Language] = ContextVar("caller_language", default=ENGLISH)
"""The language of the present request, from its Accept-Language header."""


class LocalizedText(BaseModel):
    """A reason, warning or error: its code and parameters, and its words in the language of Accept-Language."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    code: str | None
    """Null for words that are not the broker's own, which are not translated."""
    params: dict[str, Any]
    """Strings, numbers, lists, and other objects like this one."""
    text: str

    @classmethod
    def of(cls, text: str) -> "LocalizedText":
        return cls.model_validate(text)

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: object) -> object:
        return Text.of(value).to_json(caller_language.get()) if isinstance(value, str) else value


def text_of(attribute: str) -> Any:
    """Declares a `LocalizedText` field that is read from the same attribute as its English neighbour."""
    return Field(validation_alias=AliasPath(attribute))
