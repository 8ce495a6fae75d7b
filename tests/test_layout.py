"""The shape that docs/architecture.md promises."""

import ast
import re
import tomllib
from collections import Counter, defaultdict

from support.models import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
CONTRACTS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["importlinter"]["contracts"]
TRUSTED = next(contract for contract in CONTRACTS if "trusted base" in contract["name"])["source_modules"]
SOURCES = [path for top in ("api", "dsl", "compiler", "runtime") for path in (ROOT / top).rglob("*.py")]


def files_of(module):
    path = ROOT.joinpath(*module.split(".")[1:])
    return sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]


def test_the_trusted_base_imports_only_itself():
    for path in (path for module in TRUSTED for path in files_of(module)):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dsps"):
                for name in node.names:
                    assert f"{node.module}.{name.name}.".startswith(tuple(f"{module}." for module in TRUSTED)), path


def test_the_page_names_the_trusted_base_and_its_size():
    section = PAGE.partition("## The trusted base")[2].partition("\n## ")[0]
    assert all(f"`{module.removeprefix('dsps.')}`" in section for module in TRUSTED)
    lines = sum(len(path.read_text(encoding="utf-8").splitlines()) for module in TRUSTED for path in files_of(module))
    stated = int(re.search(r"about ([\d,]+) lines", section)[1].replace(",", ""))
    assert 0.9 * lines < stated < 1.1 * lines


def test_no_folder_has_more_than_about_a_dozen_modules():
    counts = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > 13} == {}


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert "Model" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
