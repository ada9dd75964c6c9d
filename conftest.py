import functools
import os

import pytest

os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true", WANDB_ERROR_REPORTING="false", HF_HUB_DISABLE_TELEMETRY="1"
)
# The tests give the same results within a job, and beside GPUs. Those that need either ask for it themselves.
for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_", "SRUN_", "TORCHELASTIC_"))]:
    del os.environ[name]
os.environ.setdefault("MTG_TEST_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0,1"))
os.environ["CUDA_VISIBLE_DEVICES"] = ""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Whatever a test or a docstring's example writes to a default place lands in its own folder."""
    monkeypatch.chdir(tmp_path)
    # Cached like the original, since importing torch._dynamo unwraps it.
    monkeypatch.setattr("torch.backends.mps.is_available", functools.cache(lambda: False))
