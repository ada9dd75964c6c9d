"""On several processes, or alone: a step and a test on the data in the folder given, with the weights held still."""

from torch import nn

from mtg.data import Dense, NYUv2
from mtg.data.seeding import seed_all
from mtg.models import ModelSet
from mtg.training import GroupingModule
from mtg.training.methods import Fixed, StchSet
from tests import processes
from tests.dense.scenes import MAPS


def observe(data, method, count):
    seed_all(0)
    # Without batch norm, the way a batch is shared out cannot matter.
    models = ModelSet(lambda: nn.Conv2d(3, 6, 3, padding=1), data.tasks, 2, data.sample_inputs())
    for head in models.heads:
        nn.init.normal_(head.weight)
    module = GroupingModule(models, method)
    return module, processes.observe(module, data, count)


def observe_all(scenes, mtan, count):
    fixed = Fixed([["parts", "odd"], ["depth", "normal", "flow"]])
    cases = {
        "default": (Dense(scenes, MAPS, batch_size=4), StchSet()),
        "fixed": (Dense(scenes, MAPS, batch_size=4), fixed),
    }
    if mtan:
        cases["mtan"] = NYUv2(mtan, val_fraction=0.34, batch_size=5), StchSet()
    return {name: observe(*case, count) for name, case in cases.items()}


def observe_two(scenes, mtan):
    return {name: seen for name, (_, seen) in observe_all(scenes, mtan, 2).items()}
