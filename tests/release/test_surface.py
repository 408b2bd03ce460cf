"""Whatever a program may use of the release is still there. Metrics are compared in test_upgrade.py."""

import json
import tomllib

import pytest
import yaml
from packaging.version import Version

from broker import __version__
from tests.release.differences import SchemaComparison, lost_values
from tests.release.installed import PRESENT

LIST_COMMANDS = """
import enum, json, typer, typing
from broker.cli.main import app

def choices_of(annotation):
    if isinstance(annotation, enum.EnumType):
        return [member.value for member in annotation]
    return [annotation] if isinstance(annotation, str) else sum(map(choices_of, typing.get_args(annotation)), [])

def described(command):
    options, arguments = {}, []
    for each in command.params:
        choices = {choice: True for choice in choices_of(each.type_descriptor.annotation)}
        if each.param_type_name == "argument":
            arguments.append({"required": each.required, "many": each.nargs == -1})
        for flag in [*each.opts, *each.secondary_opts] if each.param_type_name == "option" else ():
            options[flag] = {"flag": each.is_flag, "many": each.multiple, "choices": choices}
    commands = {name: described(each) for name, each in getattr(command, "commands", {}).items()}
    required = sum(each.required for each in command.params)
    return {"options": options, "arguments": arguments, "required": required, "commands": commands}

print(json.dumps(described(typer.main.get_command(app))))
"""


def documents(release, file):
    return [yaml.safe_load((version.source / file).read_bytes()) for version in (release, PRESENT)]


def schemas(release, file):
    return [json.loads((version.source / file).read_bytes()) for version in (release, PRESENT)]


def test_the_version_is_above_the_releases_so_that_pip_and_helm_upgrade(release):
    released = tomllib.loads((release.source / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert Version(__version__) > Version(released)


def test_every_command_and_option_is_kept(release):
    earlier, later = (json.loads(version.python("-c", LIST_COMMANDS)) for version in (release, PRESENT))
    assert "xlsx" in earlier["commands"]["settle"]["options"]["--format"]["choices"]
    assert list(lost_values(earlier, later)) == []


@pytest.mark.parametrize(
    "file", ["schemas/settings.schema.json", "schemas/policy.schema.json", "helm/oadr-broker/values.schema.json"]
)
def test_every_setting_policy_key_and_helm_value_is_kept(release, file):
    earlier, later = schemas(release, file)
    assert SchemaComparison(earlier, later, is_input=True).losses(earlier, later) == []


def test_every_helm_value_keeps_its_default(release):
    assert list(lost_values(*documents(release, "helm/oadr-broker/values.yaml"))) == []


def test_every_shipped_policy_keeps_its_name_and_its_programmes(release):
    files = [file.relative_to(release.source) for file in (release.source / "policies").glob("*.yaml")]
    assert files
    for file in files:
        earlier, later = ({each["id"] for each in policy["programs"]} for policy in documents(release, file))
        assert earlier <= later


def test_every_route_parameter_and_field_is_kept(release):
    earlier, later = schemas(release, "schemas/openapi.json")
    inputs, outputs = (SchemaComparison(earlier, later, is_input=each) for each in (True, False))
    losses = []
    for path, methods in earlier["paths"].items():
        for method, was in methods.items():
            now, route = later["paths"][path][method], f"{method} {path}"
            losses += inputs.losses(parameters_of(was), parameters_of(now), route)
            for media, body in was.get("requestBody", {}).get("content", {}).items():
                losses += inputs.losses(body["schema"], now["requestBody"]["content"][media]["schema"], route)
            for status, response in was["responses"].items():
                for media, body in response.get("content", {}).items():
                    kept = now["responses"][status]["content"][media]
                    losses += outputs.losses(body["schema"], kept["schema"], f"{route} {status}")
    assert losses == []


def parameters_of(operation):
    """As the schema of one object."""
    parameters = operation.get("parameters", ())
    required = [each["name"] for each in parameters if each.get("required")]
    return {"properties": {each["name"]: each["schema"] for each in parameters}, "required": required}


def test_the_files_that_the_release_made_give_the_same_results(release, tmp_path):
    release.oadr_broker("init", tmp_path)
    config, event = ("--config", tmp_path / "broker.yaml"), tmp_path / "event.xml"
    for command in (("plan", *config, "--json", event), ("decode", event)):
        earlier, later = (json.loads(version.oadr_broker(*command)) for version in (release, PRESENT))
        assert list(lost_values(earlier, later)) == []


def test_what_the_manual_names_of_the_package_is_kept():
    from broker.policy.decide import decide

    assert callable(decide)
    find = "import sys, importlib.util; assert all(map(importlib.util.find_spec, sys.argv[1:]))"
    PRESENT.python("-c", find, "broker.files.reference", "broker.ops.web")


@pytest.mark.parametrize(
    ("is_input", "later", "loss"),
    [
        (True, {"properties": {}}, ".kw: gone"),
        (True, {"properties": {"kw": {"type": "integer", "default": 1}}}, ".kw: no longer number"),
        (True, {"properties": {"kw": {"type": "number", "default": 2}}}, ".kw default: 1 became 2"),
        (True, {"properties": {"kw": {"type": "number", "default": 1, "maximum": 5}}}, ".kw: maximum is now 5"),
        (True, {"properties": {"kw": {"default": 1}, "to": {}}, "required": ["to"]}, ".to: now required"),
        (False, {"properties": {"kw": {"type": "number"}}}, ".kw: now optional"),
    ],
)
def test_the_comparison_finds_each_kind_of_loss(is_input, later, loss):
    earlier = {"properties": {"kw": {"type": "number", "default": 1}}, "required": ["kw"]}
    assert SchemaComparison(earlier, later, is_input=is_input).losses(earlier, later) == [loss]
