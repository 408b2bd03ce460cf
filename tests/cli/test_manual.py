"""The manual names exactly the commands and options that exist, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import typer
from hatchling.metadata.core import ProjectMetadata
from hatchling.plugin.manager import PluginManager

from broker.cli.main import app
from tests.support.command import oadr_broker

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def real_commands(group, within=""):
    """Each command's options, and whether they are required."""
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from real_commands(command, f"{name} ")
        else:
            options = {flag: each.required for each in command.params for flag in each.opts if flag.startswith("-")}
            yield within + name, options


COMMANDS = dict(real_commands(typer.main.get_command(app)))


def test_the_page_of_commands_lists_every_command_and_option_and_no_other():
    listed = {}
    for names, options in re.findall(r"^\| (`.*?) \|(.*?)\|", (ROOT / "docs/commands.md").read_text("utf-8"), re.M):
        for name in re.findall(r"`([a-z]+(?: [a-z]+)?)", names):
            listed[name] = {flag: bool(bold) for bold, flag in re.findall(r"(\*\*)?`(--[a-z-]+)", options)}
    assert listed == COMMANDS


def test_the_examples_use_real_commands_and_options():
    blocks = [block for page in PAGES for block in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.S)]
    examples = re.findall(r"^(?:.*bin/| *)oadr-broker ([^#\n]*)", "".join(blocks), re.M)
    assert examples
    for example in examples:
        (command,) = (name for name in COMMANDS if example.startswith(name))
        assert set(re.findall(r"--[a-z-]+", example)) <= COMMANDS[command].keys(), example


@pytest.mark.parametrize("page", [*PAGES, ROOT / "broker/store/README.md"], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


async def test_the_version_is_the_packages():
    version = ProjectMetadata(str(ROOT), PluginManager()).version
    assert (await oadr_broker("--version")).out == f"oadr-broker {version}\n"


def test_the_architecture_page_names_only_modules_that_exist():
    paths = re.findall(r"`([\w/]+/\w+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    assert paths
    assert [path for path in paths if not (ROOT / "broker" / path).exists()] == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w.-]+\.md)", (ROOT / "README.md").read_text("utf-8")))
    assert linked == {page.name for page in PAGES[1:]}
