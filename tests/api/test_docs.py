"""Runs the pages: each page's blocks in order, in one empty folder."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support.models import ROOT

import dsps
from dsps.cli import commands
from dsps.dsl.settings import BY_METHOD, COMMON

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_page_runs_and_its_links_lead_somewhere(page, cli):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, flags=re.M | re.S):
        if named := re.match(r"(?:#|/\*) (\w+\.(?:dsps|c))\b", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        if language == "dsps":
            assert dsps.loads(block).warnings == ()
        elif language == "csv":
            Path("points.csv").write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
        for line in block.splitlines() if language == "sh" else ():
            if line.startswith("dsps "):
                cli(*shlex.split(line, comments=True)[1:], status=int("# exits with 1" in line))
            elif line.startswith("cc ") and shutil.which("cc"):
                subprocess.run(line, shell=True, check=True)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    flags = {flag for command in commands.commands.values() for option in command.params for flag in option.opts}
    settings = {name for known in (COMMON, *BY_METHOD.values()) for name in known}
    others = {flag for flag in flags if flag.startswith("--") and flag[2:].replace("-", "_") not in settings}
    for word in (*dsps.__all__, *(f"dsps {name}" for name in commands.commands), *settings, *others):
        assert word in text
