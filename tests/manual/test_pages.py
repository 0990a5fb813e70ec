import re
import shlex

import click
import pytest
import yaml
from commands import commands
from manual.pages import PAGES, ROOT, code_blocks, prose

import ahnseg

COMMANDS = commands()
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_the_commands_shown_parse_and_the_scripts_named_exist(page):
    lines = re.findall(r"`(ahnseg [^`]* -[^`]*)`", prose(page))
    for language, text in code_blocks(page):
        lines += re.findall(r"\bahnseg [^#&\n]*", text) if language == "sh" else []
    for line in lines:
        given = tuple(shlex.split(line)[1:])
        words = max((words for words in COMMANDS if given[: len(words)] == words), key=len)
        command = COMMANDS[words]
        if "COMMAND" not in given:
            assert not isinstance(command, click.Group), line
            command.make_parser(click.Context(command)).parse_args(list(given[len(words) :]))
    for script in re.findall(r"scripts/\w+\.py", page.read_text(encoding="utf-8")):
        assert (ROOT / script).exists()


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert [
        page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme
    ] == []


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_help_lists_each_flag_once_and_says_more_than_its_default(words, run):
    printed = run(*words, "--help").stdout
    for option in COMMANDS[words].params:
        if isinstance(option, click.Option):
            assert option.help and not option.help.startswith("["), option.name
            row = rf"^  (\S+, )?{max(option.opts, key=len)}[ ,\n]"
            assert len(re.findall(row, printed, re.MULTILINE)) == 1, option.name


def test_only_flags_that_every_command_has_are_left_out_of_segments_sections(run):
    others = run("segment", "--help").stdout.split("Other options:")[1]
    assert re.findall(r"--\w+", others) == ["--json", "--debug", "--help"]


def test_the_citation_and_the_changelog_are_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    newest = re.search(r"^## (.+)$", prose(ROOT / "CHANGELOG.md"), re.MULTILINE)[1]
    assert citation["version"] == newest == ahnseg.__version__


@each_page
def test_the_modules_named_exist(page):
    for name in re.findall(r"`((?:\w+/)+\w+\.py)`", prose(page)):
        folders = ROOT, ROOT / "ahnseg", ROOT / "ahnseg" / "inference"
        assert any((folder / name).exists() for folder in folders), name
