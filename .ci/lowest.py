"""Prints a pin for each lower bound of pyproject.toml's dependencies and of the named extras."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = (project["optional-dependencies"][name] for name in sys.argv[1:])
for requirement in (each for group in (project["dependencies"], *extras) for each in group):
    if not requirement.startswith(project["name"]):
        print(requirement.replace(">=", "=="))
