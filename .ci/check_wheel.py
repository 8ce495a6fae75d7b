"""The wheel installs only the name `dsps`, and holds every file of the source."""

import sys
import zipfile
from pathlib import Path

FOLDERS = {"api": "dsps", **{name: f"dsps/{name}" for name in ("dsl", "compiler", "runtime", "examples")}}

held = {name for name in zipfile.ZipFile(sys.argv[1]).namelist() if ".dist-info/" not in name}
expected = {
    f"{package}/{path.relative_to(folder).as_posix()}"
    for folder, package in FOLDERS.items()
    for path in Path(folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts
}
if held != expected or "dsps/py.typed" not in held:
    sys.exit(f"the wheel lacks {sorted(expected - held)} and should not hold {sorted(held - expected)}")
