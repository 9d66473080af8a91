"""Print pip constraints that choose the lowest version of each library that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in (*project["dependencies"], *project["optional-dependencies"]["dask"]):
        print("{}=={}".format(*re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
