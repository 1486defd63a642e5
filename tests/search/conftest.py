import pytest

from jaxfair.solving import solve


@pytest.fixture(autouse=True)
def without_tie_breaking(request, monkeypatch):
    """It enumerates a small instance, which would hide that a search had missed the optimum."""
    if request.path.parent.name != "ties":
        monkeypatch.setattr(solve, "break_ties", lambda *_: None)
