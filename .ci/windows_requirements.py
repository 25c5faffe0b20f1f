"""Print what `pip install ".[test]"` asks for on Windows. pip itself reads the markers as on this machine."""

import tomllib
from pathlib import Path

from pip._vendor.packaging.requirements import Requirement

WINDOWS = {"sys_platform": "win32", "platform_system": "Windows", "os_name": "nt"}

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
# The last three are what our libraries need there, under markers of their own.
waiting = [*project["dependencies"], f"{project['name']}[test]", "colorama", "pywin32", "tzdata"]
while waiting:
    wanted = Requirement(waiting.pop())
    if wanted.name == project["name"]:
        waiting += [line for extra in wanted.extras for line in project["optional-dependencies"][extra]]
    elif not wanted.marker or wanted.marker.evaluate(WINDOWS):
        wanted.marker = None
        print(wanted)
