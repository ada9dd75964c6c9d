import shutil

import pytest

from tests.dense.scenes import write_scenes


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    return write_scenes(tmp_path_factory.mktemp("scenes"))


@pytest.fixture
def own_scenes(scenes, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(scenes, tmp_path / "scenes")
