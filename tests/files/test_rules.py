from dataclasses import asdict

import pytest

from mtg.data import Table
from mtg.data.columns.reading import Reading
from mtg.data.dense.settings import MapSettings
from mtg.errors import InputError
from mtg.files.rules import LATEST_RULES, LATEST_VERSION, ReadingRules


def test_the_latest_version_has_every_rule():
    assert ReadingRules.of(False, LATEST_VERSION) == LATEST_RULES
    assert all(asdict(LATEST_RULES).values())


def test_a_model_that_stored_no_reading_has_no_rule():
    assert not any(asdict(Reading().rule_set).values())


def test_legacy_reading_and_the_version_turn_off_different_rules():
    legacy = asdict(ReadingRules.of(True, LATEST_VERSION))
    second = asdict(ReadingRules.of(False, 2))
    assert all(legacy[name] != second[name] for name in legacy)


def test_legacy_reading_does_not_reach_tasks_with_their_own_rows():
    assert Reading(legacy=True, rules=2).own_rows_rule_set == ReadingRules.of(False, 2)


@pytest.mark.parametrize("version", [1, LATEST_VERSION + 1])
def test_an_unknown_version_is_refused(version):
    with pytest.raises(InputError, match=f"data.rules must be 2 or 3.*, found {version}"):
        Table(rules=version)


@pytest.mark.parametrize(("version", "flag"), [(2, False), (3, True)])
def test_caches_of_maps_keep_their_keys(version, flag):
    settings = MapSettings.of("depth", "depth", ReadingRules.of(False, version))
    assert ascii(settings.cache_key()) == (
        "{'name': 'depth', 'kind': 'depth', 'folder': None, 'classes': None, 'first_class': 0, 'ignore': None, "
        "'mask': None, 'scale': 1.0, 'channels': 1, 'standardise': True, 'ending': None, 'nearest': False, "
        f"'upright': None, 'any_palette': False, 'current_rules': {flag}}}"
    )
