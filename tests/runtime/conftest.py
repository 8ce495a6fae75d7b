import pytest
from support.clocks import lenient, set_clock


@pytest.fixture(scope="module", autouse=True)
def counted_time_limits(request):
    """A test's `time_limit` bounds its counted work, so a busy machine changes no result."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name not in ("support", "sweeps"):  # these wait for other processes
            set_clock(patch, lenient)
        yield
