"""A sentence for a person, which can be said in any of the broker's languages."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from pydantic_core import core_schema

from broker.i18n.catalogue import ENGLISH, Language, catalogue
from broker.i18n.formatting import fill

Param: TypeAlias = "str | int | float | Sequence[Param]"


class Text(str):
    """An English sentence that keeps the code and parameters it was made from: `Text("roster.unknown_site", site=id)`.

    Logs, peers and released fields use it as the string that it is; `render` gives it in a reader's language.
    A parameter may be another `Text`. Joining or formatting one as a string leaves only the English.
    """

    code: str | None
    """Its key in the catalogues; None for a peer's or a library's words, or those that the first release stored."""
    params: Mapping[str, Any]

    def __new__(cls, code: str, /, **params: Param) -> "Text":
        kept = {name: _normalized(value) for name, value in params.items()}
        return _make(fill(catalogue(ENGLISH)[code], kept, ENGLISH), code, kept)

    @staticmethod
    def of(source: str | BaseException) -> "Text":
        """The `Text` that a string is or an exception carries; otherwise its words as they stand, with no code."""
        if isinstance(source, BaseException) and len(source.args) == 1 and isinstance(source.args[0], Text):
            return source.args[0]
        return source if isinstance(source, Text) else _make(str(source), None, {})

    @staticmethod
    def translated(english: str, others: Mapping[Language, str]) -> "Text":
        """Words that come with their own translations, as a programme's name or a holiday's does."""
        return _make(english, None, {str(language): words for language, words in others.items()})

    def shortened(self, length: int) -> "Text":
        """Itself if it is short enough to store, else the start of its English."""
        return self if len(self) <= length else Text.of(self[:length])

    def render(self, language: Language) -> str:
        """The sentence in a language. One that was stored under a template that has since changed stays English."""
        if language == ENGLISH:
            return str(self)
        if self.code is None:
            return str(self.params.get(language, self))
        params = {name: _rendered(value, language) for name, value in self.params.items()}
        try:
            return fill(catalogue(language)[self.code], params, language)
        except (KeyError, ValueError, TypeError):
            return str(self)

    def to_json(self, language: Language = ENGLISH) -> dict[str, Any]:
        """The form in which it is stored, and in which the API gives it."""
        params = {name: _to_json(value, language) for name, value in self.params.items()}
        return {"code": self.code, "params": params, "text": self.render(language)}

    @staticmethod
    def from_json(stored: str | dict[str, Any]) -> "Text":
        """Reads what `to_json` wrote, or a bare sentence."""
        if isinstance(stored, str):
            return Text.of(stored)
        params = {name: _from_json(value) for name, value in stored["params"].items()}
        return _make(stored["text"], stored["code"], params)

    def __reduce__(self) -> tuple[Any, ...]:
        return _make, (str(self), self.code, self.params)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        """In a model it is written as its English, and keeps its code."""
        return core_schema.no_info_wrap_validator_function(
            lambda value, read: value if isinstance(value, Text) else Text.of(read(value)), core_schema.str_schema()
        )


def _make(english: str, code: str | None, params: Mapping[str, Any]) -> Text:
    text = str.__new__(Text, _encodable(english))
    text.code = code
    text.params = params
    return text


def _encodable(words: str) -> str:
    """JSON from a user can spell half of a surrogate pair, which UTF-8 cannot."""
    return words.encode(errors="replace").decode()


def _normalized(value: Param) -> Param:
    """A parameter in JSON's own types, so that it reads the same after it has been stored."""
    if isinstance(value, str):
        return value if isinstance(value, Text) else _encodable(str(value))
    if isinstance(value, Sequence):
        return [_normalized(item) for item in value]
    return int(value) if isinstance(value, int) else float(value)


def _rendered(value: object, language: Language) -> object:
    if isinstance(value, list):
        return [_rendered(item, language) for item in value]
    return value.render(language) if isinstance(value, Text) else value


def _to_json(value: object, language: Language) -> object:
    if isinstance(value, list):
        return [_to_json(item, language) for item in value]
    return value.to_json(language) if isinstance(value, Text) else value


def _from_json(value: object) -> object:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    return Text.from_json(value) if isinstance(value, dict) else value


NO_TEXT = Text.of("")
