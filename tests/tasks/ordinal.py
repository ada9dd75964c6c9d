"""A kind of task that a user might add: ordered classes, with a logit for each "is it above this one?"."""

import torch
from torch.nn import functional

from mtg.tasks import MetricColumn, TaskKind


class Ordinal(TaskKind):
    label_type = "class"
    metric_columns = {"steps_off": MetricColumn("Steps off", higher_is_better=False)}  # noqa: RUF012

    def outputs(self, task):
        return len(task.classes) - 1

    def loss(self, outputs, targets):
        is_above = targets[..., None] > torch.arange(outputs.shape[-1], device=outputs.device)
        return functional.binary_cross_entropy_with_logits(
            outputs, is_above.to(outputs), reduction="none"
        ).mean(-1)

    def metrics(self, task, outputs, labels):
        return {"steps_off": (self.decode(task, outputs) - labels).abs().mean()}

    def decode(self, task, outputs):
        return (outputs > 0).sum(-1)
