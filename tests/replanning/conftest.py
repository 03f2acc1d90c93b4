import pytest

from policyopt.studies.replanning import fixed


@pytest.fixture
def quick_rival(monkeypatch):
    """The fixed plan is then the planner's own, without the far slower solve over scenarios."""
    monkeypatch.setattr(fixed, "_robust", lambda *_: None)
