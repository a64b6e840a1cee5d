"""Prints constraints for pip that hold each dependency at the lowest version that is declared."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        name, least = requirement.split(">=")
        print(f"{name}=={least}")
