"""Print pip constraints that pin each dependency, the extras' too, to its declared floor."""

import re
import sys
import tomllib
from itertools import chain
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
    if requirement.startswith(project["name"] + "["):
        continue
    match = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if not match:
        sys.exit(f"Write {requirement!r} as name>=version, so that its floor can be tested.")
    print(f"{match[1]}=={match[2]}")

# The oldest matplotlib calls names that later versions deprecate, and warnings fail the tests.
print("pyparsing<3.3")
