from pathlib import Path

import pytest

from mtg.data import output_cache
from mtg.models.vision import FrozenImageLayers
from tests.photos import save_encoder, save_photos, settings


@pytest.fixture(scope="session")
def vision(tmp_path_factory):
    """The settings of a run on a tiny ViT."""
    return settings(
        save_encoder(tmp_path_factory.mktemp("vit")), save_photos(tmp_path_factory.mktemp("photos"))
    )


@pytest.fixture
def on_disk(monkeypatch):
    """Sends even a small cache to a new folder on the disk, and gives that folder."""
    monkeypatch.setenv("MTG_CACHE", "cache")
    monkeypatch.setattr(output_cache, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(output_cache, "_MOST_BYTES_WITHOUT_A_DISK", 0)
    return Path("cache/encoded-1")


@pytest.fixture
def encoded(monkeypatch):
    """Lists the sizes of the encoder's batches, but for the few images that size and check a model."""
    sizes = []
    encode = FrozenImageLayers._encode

    def counted(self, images):
        sizes.extend([len(images)] * (len(images) > 8))
        return encode(self, images)

    monkeypatch.setattr(FrozenImageLayers, "_encode", counted)
    return sizes
