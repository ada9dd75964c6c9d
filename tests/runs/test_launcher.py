import pytest

from mtg.runs.launcher import environment_plugins, launched_shape

SLURM = {"SLURM_JOB_NAME": "job", "SLURM_NTASKS": "8", "SLURM_NNODES": "2", "SLURM_NTASKS_PER_NODE": "4"}


@pytest.mark.parametrize(
    ("variables", "shape", "plugins"),
    [
        ({}, (None, None), []),
        (SLURM, (4, 2), ["SLURMEnvironment"]),
        ({"SLURM_JOB_NAME": "job", "SLURM_NTASKS": "1"}, (None, None), ["LightningEnvironment"]),
        ({**SLURM, "LOCAL_WORLD_SIZE": "3", "WORLD_SIZE": "24"}, (3, 8), []),
    ],
)
def test_the_launcher_is_recognised(variables, shape, plugins, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launched_shape() == shape
    assert [type(plugin).__name__ for plugin in environment_plugins()] == plugins
