"""Print each dependency, and those of the extras for users, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [line for name in extras if name not in ("test", "dev") for line in extras[name]]
for requirement in project["dependencies"] + for_users:
    bounded = re.fullmatch(r"([^<>=;]+)>=([^,;]+)(?:,<[^;]+)?(;.*)?", requirement)
    if bounded is None:
        raise SystemExit(f"Give {requirement} a lower bound in pyproject.toml.")
    name, lowest, marker = bounded.groups("")
    print(f"{name}=={lowest}{marker}")
