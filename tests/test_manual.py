"""The manual says what the product does."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from hil_rig.record.summary import Summary
from hil_rig.scenario.files import BUNDLED
from hil_rig.scenario.settings import Scenario
from tests.support import ROOT, hil_rig

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_the_tutorials_commands_print_what_it_shows(tmp_path):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    blocks = re.findall(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", text("tutorial.md"), re.DOTALL)
    assert {language for _, language, _ in blocks} == {"console", "csv", "toml", "python"}
    for file, language, listing in blocks:
        if file:
            (tmp_path / file).write_text(listing, "utf-8")
        elif language == "python":
            printed = subprocess.check_output([sys.executable, "-c", listing], cwd=tmp_path, timeout=120)
            assert printed.startswith(b"pass")
        else:
            steps = re.findall(r"^\$ hil-rig (.*)\n(?:([^$].*)\n)?", listing, re.MULTILINE)
            assert len(steps) == listing.count("$ ") > 0
            for command, shown in steps:
                check_step(shlex.split(command), shown, tmp_path)


def check_step(arguments, shown, folder):
    if arguments[0] in ("run", "sweep") and "--deadline-ms" not in arguments:  # The machine may be busy.
        arguments += ["--deadline-ms", "5000"]
    result = hil_rig(*arguments, cwd=folder)
    assert result.returncode == (1 if ", first in iteration" in shown else 0), result.stdout + result.stderr
    assert shown in result.stdout


def contents():
    """The README's lists of pages, by their headings."""
    manual = (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]
    parts = re.findall(r"^\| ([\w -]+) \|.*\n\|-.*\n((?:\|.*\n)+)", manual, re.MULTILINE)
    return {heading: re.findall(r"\(docs/([\w-]+\.md)\)", rows) for heading, rows in parts}


def test_the_readme_lists_every_page_once():
    listed = [name for names in contents().values() for name in names]
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_the_tutorial_and_the_how_to_pages_stay_under_6000_words():
    pages = contents()["start here"] + contents()["how to"]
    assert "tutorial.md" in pages
    assert sum(len(re.findall(r"\S*\w\S*", text(name))) for name in pages) < 6000


@pytest.mark.parametrize(
    ("page", "names"),
    [("scenarios.md", [*Scenario.__struct_fields__, *BUNDLED]), ("record.md", Summary.__struct_fields__)],
)
def test_every_name_is_explained(page, names):
    assert [name for name in names if f"`{name}`" not in text(page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
