"""Print the lower bound of each runtime dependency as a pin, for `make test-lowest`."""

import tomllib
from pathlib import Path

DEVELOPMENT = ("test", "lint", "bench")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name not in DEVELOPMENT]
print(*(requirement.replace(">=", "==") for group in (project["dependencies"], *extras) for requirement in group))
