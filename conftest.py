import pytest


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Whatever a test or a docstring's example writes to a default place lands in its own folder."""
    monkeypatch.chdir(tmp_path)
