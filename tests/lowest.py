"""Print the lower bound of each runtime dependency as a pin, for `make test-lowest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("plot", "dask", "sklearn")]
print(*(requirement.replace(">=", "==") for group in (project["dependencies"], *extras) for requirement in group))
