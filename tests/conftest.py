import os
import signal
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
GOLDEN = TESTS / "golden"
WITHOUT_KERNELS = {TESTS / "compiler", TESTS / "dsl"}

# Before numpy loads. The workers already fill the cores, and a library's idle threads spin.
for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "RAYON"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, but some tests stop a search by pressing it."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The second of two workers starts at the middle. Let it need no kernel while the first one compiles them."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        free = [item for item in items if WITHOUT_KERNELS.intersection(item.path.parents)]
        others = [item for item in items if WITHOUT_KERNELS.isdisjoint(item.path.parents)]
        middle = len(items) // 2
        items[:] = [*others[:middle], *free, *others[middle:]]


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
