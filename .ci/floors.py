"""Print each dependency in pyproject.toml, extras included, at the lowest version declared."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = project["optional-dependencies"]
extras = {name: each for name, each in groups.items() if name not in ("dev", "peers")}
for requirements in (project["dependencies"], *extras.values()):
    for requirement in requirements:
        name, floor = requirement.split(">=")
        print(f"{name}=={floor.partition(',')[0]}")
