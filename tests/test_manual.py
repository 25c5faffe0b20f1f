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
    listings = "".join(re.findall(r"```console\n(.*?)```", text("tutorial.md"), re.DOTALL))
    steps = re.findall(r"^\$ hil-rig (.*)\n(?:([^$].*)\n)?", listings, re.MULTILINE)
    assert len(steps) == listings.count("$ ") > 10
    for command, shown in steps:
        arguments = shlex.split(command)
        if arguments[0] == "run" and "--deadline-ms" not in arguments:  # The machine may be busy.
            arguments += ["--deadline-ms", "5000"]
        result = hil_rig(*arguments, cwd=tmp_path)
        assert result.returncode == (1 if re.match("Next|trip", shown) else 0), result.stdout + result.stderr
        assert shown in result.stdout
    (code,) = re.findall(r"```python\n(.*?)```", text("tutorial.md"), re.DOTALL)
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, timeout=120).startswith(
        b"pass"
    )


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
