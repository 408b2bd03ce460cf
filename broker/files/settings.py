"""Loads broker.yaml, with the environment's overrides and every path made absolute."""

import difflib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, create_model
from pydantic_settings import BaseSettings, EnvSettingsSource

from broker.errors import BrokerError
from broker.files.document import Document, Place, read_document
from broker.files.validation import models_in, validate
from broker.i18n import Text
from broker.settings import Settings

_PREFIX = "OADR_BROKER_"
_NESTING = "__"
_KUBERNETES_LINK = re.compile(r"(^|_)(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_(TCP|UDP)\w*)?)$")


def load_settings(path: Path) -> Settings:
    document = read_document(path)
    _refuse_misspelt_variables()
    _override(document, document.values, _environment(), ())
    settings: Settings = _anchored(validate(Settings, document), path.absolute().parent)
    return settings


def ignored_variables() -> list[str]:
    """A warning for each OADR_BROKER_ variable that names no setting, but for those that Kubernetes sets."""
    names = (variable.removeprefix(_PREFIX) for variable in sorted(os.environ) if variable.startswith(_PREFIX))
    return [
        Text("settings.ignored_variable", prefix=_PREFIX, name=name)
        for name in names
        if name.partition(_NESTING)[0].lower() not in Settings.model_fields and not _KUBERNETES_LINK.search(name)
    ]


def resolve(path: Path | str, base_dir: Path) -> Path:
    """Where a path in a file in `base_dir` leads."""
    return base_dir / os.path.expanduser(path)  # noqa: PTH111 - Path.expanduser raises for an unknown user


def _refuse_misspelt_variables() -> None:
    """Ignoring OADR_BROKER_REDSI__URL or OADR_BROKER_REDIS_URL would quietly start the embedded server."""
    sections = [name.upper() for name in Settings.model_fields]
    by_letters = {name.replace("_", ""): name for name in _variable_names(Settings)}
    for variable in filter(lambda name: name.startswith(_PREFIX), os.environ):
        name = variable.removeprefix(_PREFIX)
        if (meant := by_letters.get(name.replace("_", ""), name)) != name:
            raise BrokerError(Text("settings.misspelt_variable", variable=variable, prefix=_PREFIX, meant=meant))
        section, nested, _ = name.partition(_NESTING)
        if nested and section not in sections and (near := difflib.get_close_matches(section, sections, 1, 0.8)):
            raise BrokerError(Text("settings.misspelt_section", variable=variable, meant=near[0]))


def _variable_names(model: type[BaseModel]) -> Iterator[str]:
    for key, field in model.model_fields.items():
        yield key.upper()
        for section in models_in(field.annotation):
            yield from (f"{key.upper()}{_NESTING}{name}" for name in _variable_names(section))


def _environment() -> dict[str, Any]:
    """Variables under a top-level setting. Others, like Kubernetes' OADR_BROKER_REDIS_PORT, are not ours."""

    class Undecoded(BaseSettings, enable_decoding=False):
        """Leaves values as text, as the YAML reader does."""

    sections: dict[str, Any] = dict.fromkeys(Settings.model_fields, (dict[str, Any], None))
    source = EnvSettingsSource(
        create_model("Environment", __base__=Undecoded, **sections),
        env_prefix=_PREFIX,
        env_nested_delimiter=_NESTING,
        env_ignore_empty=True,
    )
    return source()


def _override(document: Document, section: dict[str, Any], overrides: dict[str, Any], place: Place) -> None:
    for key, given in overrides.items():
        here = (*place, key)
        value = _decoded(given.strip()) if isinstance(given, str) else given
        if not (isinstance(value, dict) and isinstance(section.get(key), dict)):
            document.origins = {at: origin for at, origin in document.origins.items() if at[: len(here)] != here}
            document.origins[here] = f"environment variable {_PREFIX}{_NESTING.join(map(str, here)).upper()}"
            section[key] = {} if isinstance(value, dict) else value
        if isinstance(value, dict):
            _override(document, section[key], value, here)


def _decoded(text: str) -> Any:
    """A list or a section is given in JSON, and null removes a value."""
    if text == "null" or text.startswith(("[", "{")):
        try:
            return json.loads(text, parse_int=str, parse_float=str)
        except ValueError:
            pass  # such as [::1]:8443
    return text


def _anchored(value: Any, base_dir: Path) -> Any:
    if isinstance(value, Path):
        return resolve(value, base_dir)
    if isinstance(value, BaseModel):
        return value.model_copy(update={name: _anchored(item, base_dir) for name, item in value})
    if type(value) is tuple:
        return tuple(_anchored(item, base_dir) for item in value)
    return value
