import multiprocessing
import random
import time
from pathlib import Path

import pytest

from tests.tiny import results_of, train

# A checkpoint after every step, so that many kills land inside a write.
LONG = {
    "optimizer": {"schedule": "plateau", "patience": 1},
    "trainer": {"max_epochs": 40, "checkpoint_minutes": 1e-9},
}
POOLED = {"data": "tests.own.Stores", "heads": "pooled", "trainer": {"max_epochs": 10}}


def saved_at():
    try:
        return Path("run/checkpoints/last.ckpt").stat().st_mtime_ns
    except FileNotFoundError:
        return None


@pytest.mark.slow
@pytest.mark.skipif("forkserver" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.parametrize(("kills", "layer"), [(20, {}), (3, POOLED)], ids=["plain", "pooled"])
def test_kills_at_random_moments_change_no_figure(kills, layer):
    context, moments = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["mtg.runs.fit"])
    for _ in range(kills):
        before = saved_at()
        process = context.Process(
            target=train, args=(Path("run").absolute(), LONG, layer), kwargs={"resume": True}
        )
        process.start()
        while saved_at() in (before, None) and process.is_alive():
            time.sleep(0.002)
        time.sleep(moments.uniform(0, 0.1))
        process.kill()
        process.join()
        assert process.exitcode == -9
    assert not Path("run/results.json").exists()
    quick = {"trainer": {"checkpoint_minutes": 10}}
    train("run", LONG, layer, quick, resume=True)
    assert results_of("run") == train("whole", LONG, layer, quick)
