from pathlib import Path

import pytest

GOLDEN = Path(__file__).parent / "golden"


def pytest_addoption(parser):
    parser.addoption("--refresh-goldens", action="store_true", help="rewrite the files in tests/golden")


@pytest.fixture
def golden(request):
    def compare(name, text):
        path = GOLDEN / name
        if request.config.getoption("--refresh-goldens"):
            path.parent.mkdir(exist_ok=True)
            path.write_text(text, encoding="utf-8")
        assert text == path.read_text(encoding="utf-8")

    return compare


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in an empty folder. A crash shows as status 3."""
    from click.testing import CliRunner

    from dsps.cli import commands

    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        outcome = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False, prog_name="dsps")
        assert outcome.exit_code == status, outcome.output
        return outcome

    return run
