import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from torch.utils import backend_registration

from mtg.cli import main
from tests import gpu
from tests.device_process import call_on_device, call_on_gpu

CASES = Path(__file__).parent / "cases"  # small invented inputs, each of a kind that is easily misread
SHARED = Path(os.environ.get("MTG_TEST_DATA", Path(__file__).parents[2] / "shared"))


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no process is left alone with one at the end."""
    slowest = (
        "test_docs.py",
        "test_distributed.py",
        "test_presets.py",
        "test_kills.py",
        "test_wheel.py",
        "test_own_training.py",
        "test_adapters.py",
    )
    items.sort(key=lambda item: item.path.name not in slowest)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets, which may not be redistributed."""
    if not SHARED.is_dir():
        pytest.skip("needs the real data sets: set MTG_TEST_DATA to their folder")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MTG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def warned(caplog):
    """Gives the warnings so far as one text. `caplog.text` has the other notes too."""
    caplog.set_level("INFO", "mtg")
    return lambda: " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its exit status, standard output and standard error."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def _device_processes():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["mtg.runs.fit"])
    with ProcessPoolExecutor(1, context) as simulated, ProcessPoolExecutor(1, context) as real:
        yield simulated, real


@pytest.fixture
def on_simulated_device(_device_processes, tmp_path):
    """Calls a module-level function with the simulated device as its first argument, and gives its result.

    That happens in a process of its own, since registering the device cannot be undone.
    """

    def call(function, *arguments, float64=True):
        if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
            pytest.skip("this torch is too old to simulate a device")
        return _device_processes[0].submit(call_on_device, tmp_path, float64, function, *arguments).result()

    return call


@pytest.fixture(params=["simulated", pytest.param("gpu", marks=pytest.mark.gpu)][: 1 + bool(gpu.COUNT)])
def on_device(request, on_simulated_device, _device_processes, tmp_path):
    """The same, and once more with a real GPU where there is one."""

    def call(function, *arguments, float64=True):
        return _device_processes[1].submit(call_on_gpu, tmp_path, function, *arguments).result()

    return call if request.param == "gpu" else on_simulated_device
