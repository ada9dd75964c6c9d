import pytest


@pytest.fixture(autouse=True)
def _no_page(request, monkeypatch):
    """Drawing a page takes longer than these trainings. A test whose name speaks of a page gets it."""
    if "page" not in request.node.name:
        monkeypatch.setattr("mtg.api.write_report", lambda folder: None)
