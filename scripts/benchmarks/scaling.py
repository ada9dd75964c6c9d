"""Measure how cost grows with tasks, models and data.

`alternatives` measures what the optimisations that mtg leaves out would give.

    scripts/benchmark scaling steps|alternatives|thousand_tasks|small_tasks|rows|images
"""

import copy
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli
from PIL import Image
from torch.func import functional_call, stack_module_state

import mtg
from mtg.data import Task
from mtg.models import DmtgResNet, ModelSet, ResidualMLP, SmallResNet
from mtg.runs.hardware import keep_freed_memory
from mtg.training import GroupingModule
from mtg.training.methods import StchSet

Work = Callable[[], object]


def time_in_turns(work: dict[str, Work], rounds: int) -> None:
    """Print median times and their ratio to the first. Taking turns evens out a noisy machine."""
    keep_freed_memory()
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + 1):
        for name, run in work.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    warm_times = {name: seconds[1:] for name, seconds in times.items()}
    first = next(iter(warm_times.values()))
    for name, warm in warm_times.items():
        ratio = statistics.median(ours / other for ours, other in zip(warm, first, strict=True))
        print(f"  {name:28}{1000 * statistics.median(warm):9.1f} ms {ratio:6.2f}×")


def random_images(count: int, size: int) -> torch.Tensor:
    """Draw a batch of square images, stored with their channels last."""
    return torch.rand(count, 3, size, size).to(memory_format=torch.channels_last)


def steps(batch_size: int = 32, rounds: int = 7) -> None:
    """Time a whole optimiser step on the celeba9 net."""
    inputs = random_images(batch_size, 64)

    def step_of(tasks: int, models: int) -> Work:
        model_set = ModelSet(DmtgResNet, [Task(str(i)) for i in range(tasks)], models, inputs)
        module = GroupingModule(model_set, StchSet())
        optimizer = module.optimizer_settings.build(module.parameters(), [], fused=True)
        targets = torch.rand(batch_size, tasks).round()

        def step() -> None:
            optimizer.zero_grad()
            module.method(*module.loss_matrix(module(inputs), targets)).backward()
            optimizer.step()

        return step

    time_in_turns({f"{tasks} tasks, K = 3": step_of(tasks, 3) for tasks in (9, 40)}, rounds)
    time_in_turns({f"9 tasks, K = {models}": step_of(9, models) for models in (1, 2, 4)}, rounds)


def alternatives(rounds: int = 7) -> None:
    """Time three backbones forward and backward: in turn, as mtg runs them, as one batched call, and compiled."""
    for name, backbone, inputs in [
        ("celeba9", DmtgResNet, random_images(16, 64)),
        ("images", lambda: SmallResNet((16, 32, 48), 2), random_images(64, 48)),
        ("table", lambda: ResidualMLP(192), torch.rand(128, 100)),
    ]:
        print(name)
        networks = list(ModelSet(backbone, [Task("a")], 3, inputs).backbones)
        time_in_turns(_ways_to_run(networks, inputs), rounds)


def _ways_to_run(networks: list[torch.nn.Module], inputs: torch.Tensor) -> dict[str, Work]:
    state = stack_module_state(networks)
    template = copy.deepcopy(networks[0])
    batched = torch.vmap(
        lambda *weights: functional_call(template, weights, (inputs,)), randomness="different"
    )
    compiled = [torch.compile(network) for network in networks]
    return {
        "in turn": lambda: sum(network(inputs).square().mean() for network in networks).backward(),
        "one batched call": lambda: batched(*state).square().mean().backward(),
        "torch.compile": lambda: sum(network(inputs).square().mean() for network in compiled).backward(),
    }


def peak_memory() -> float:
    """Give this process's peak in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def one_run(preset: str, epochs: int = 1, **settings: Any) -> float:
    """Train a run, print its time per epoch and the peak memory, and return its seconds."""
    with tempfile.TemporaryDirectory() as out:
        seconds = mtg.fit(preset, out=out, trainer={"max_epochs": epochs}, **settings).results["seconds"]
    print(f"  {seconds / epochs:.1f} s per epoch; peak memory {peak_memory():.2f} GB")
    return seconds


def thousand_tasks() -> None:
    """Time 1,000 table tasks with K = 10."""
    one_run("table", 3, groups=10, data={"class_path": "Planted", "sizes": [100] * 10})


def small_tasks(few: int = 1000) -> None:
    """Time a default run on tasks of 30 rows each, and on ten times as many tasks."""

    def seconds(count: int) -> float:
        random = np.random.default_rng(0)
        tasks = np.repeat(np.arange(count), 30)
        values = random.normal(size=(len(tasks), 8))
        labels = values[np.arange(len(tasks)), tasks % 3] + 0.1 * random.normal(size=len(tasks))
        table = pd.DataFrame(values).add_prefix("x").assign(task=tasks, y=labels)
        started = time.process_time()
        with tempfile.TemporaryDirectory() as out:
            mtg.fit(table, targets="y", task_column="task", out=out, verbose=False)
        spent = time.process_time() - started
        print(f"  {count:,} tasks: {spent:.0f} CPU seconds; peak memory {peak_memory():.2f} GB", flush=True)
        return spent

    before = seconds(few)
    print(f"Ten times the tasks take {seconds(10 * few) / before:.1f}× as long.")


def rows(few: int = 100_000) -> None:
    """Time an epoch on a CSV file, and on one with ten times the rows."""

    def epoch(count: int) -> float:
        values = np.random.default_rng(0).standard_normal((count, 16)).round(3)
        labels = pd.DataFrame(values[:, :4] > 0).add_prefix("y")
        table = pd.DataFrame(values).add_prefix("x").join(labels)
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(f"{folder}/table.csv", index=False)
            return one_run("table", data={"path": f"{folder}/table.csv", "targets": "y*"})

    before = epoch(few)
    after = epoch(10 * few)
    print(f"Ten times the rows take {after / before:.1f}× as long.")


def images(few: int = 1500) -> None:
    """Time an epoch on a folder of images, and on one with ten times as many."""

    def epoch(count: int) -> float:
        random = np.random.default_rng(0)
        with tempfile.TemporaryDirectory() as folder:
            labels = pd.DataFrame(random.random((count, 3)) > 0.5).add_prefix("y")
            labels.insert(0, "file", [f"{number}.jpg" for number in range(count)])
            labels.to_csv(f"{folder}/labels.csv", index=False)
            for name in labels["file"]:
                pixels = random.integers(0, 256, (48, 48, 3), dtype=np.uint8)
                Image.fromarray(pixels).save(Path(folder, name))
            # The paper's method has no probe, whose fixed cost would flatter the ratio.
            return one_run(
                "images", method="stch-set-paper", data={"root": folder, "labels": f"{folder}/labels.csv"}
            )

    before = epoch(few)
    after = epoch(10 * few)
    print(f"Ten times the images take {after / before:.1f}× as long.")


if __name__ == "__main__":
    auto_cli(
        [steps, alternatives, thousand_tasks, small_tasks, rows, images], prog="scripts/benchmark scaling"
    )
