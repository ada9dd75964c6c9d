"""On several processes, or alone: the gradients and metrics of tasks that share their examples."""

from unittest import mock

import torch

from mtg.data.seeding import seed_all
from mtg.models import ModelSet
from mtg.models.experts import GatedExperts
from mtg.training import GroupingModule, Optimizer
from mtg.training.methods import Famo, Fixed, Mmoe, Pcgrad, Som, StchSet, StchSetPaper, Uncertainty
from tests import processes
from tests.tiny import Mixed, Plain, members_without_batch_norm

METHODS = {
    "stch-set": StchSet,
    "paper": lambda: StchSetPaper(mu=0.2, inner_mu=0.02),
    "som": Som,
    "idle model": lambda: Fixed([["yes", "size"], ["colour", "rare"], []]),
    "uncertainty": Uncertainty,
    "famo": Famo,
    "pcgrad": lambda: Pcgrad(every=1),
    "mmoe": Mmoe,
    "blended members": StchSet,
}


def observe(method, count, holds_still=True, blends_members=False):
    seed_all(0)
    data = Mixed(batch_size=16)
    backbone = (lambda: GatedExperts([Plain(), Plain()])) if isinstance(method, Mmoe) else Plain
    backbone = members_without_batch_norm if blends_members else backbone
    models = ModelSet(backbone, data.tasks, method.model_count(len(data.tasks), 3), data.sample_inputs())
    optimizer = Optimizer(lr=0.3, algorithm=torch.optim.SGD)
    module = GroupingModule(models, method, optimizer=optimizer, blend=blends_members)
    return processes.observe(module, data, count, holds_still)


def observe_all(count):
    seen = {
        name: observe(method(), count, blends_members="blend" in name) for name, method in METHODS.items()
    }
    seen["famo in motion"] = observe(Famo(rate=0.1), count, holds_still=False)
    with mock.patch("mtg.training.loss.summed_with_gradient", lambda local: local):
        seen["no all-reduce"] = observe(METHODS["paper"](), count)
    return seen
