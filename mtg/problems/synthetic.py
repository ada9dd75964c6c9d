"""The three problems of Lin et al., in which every objective is the error on one data point.

The paper's text and its authors' code describe different problems, so each comes in two forms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from mtg.errors import InputError, unknown
from mtg.problems.arguments import BatchedFunction

Problem = Literal["convex", "mixed-linear", "mixed-nonlinear"]
Form = Literal["code", "text"]

INPUTS = 10
RIDGE = 0.005
_MOST_NOISE = 1e6


@dataclass(frozen=True)
class Setting:
    """A setting is a problem with its sizes, as in a row of the paper's tables. Each seed draws one instance."""

    problem: Problem
    objectives: int
    solutions: int
    noise: float | None = None
    form: Form = "code"

    def __post_init__(self) -> None:
        if self.problem not in get_args(Problem):
            raise unknown("problem", self.problem, get_args(Problem))
        if self.form not in get_args(Form):
            raise unknown("form", self.form, get_args(Form))
        if self.objectives < 1:
            raise InputError(f"objectives must be at least 1, found {self.objectives}.")
        if self.solutions < 1:
            raise InputError(f"solutions must be at least 1, found {self.solutions}.")
        if self.problem == "convex" and self.noise is not None:
            raise InputError("The convex problem has no noise. Leave that option out.")
        if self.problem != "convex" and (self.noise is None or not 0 <= self.noise <= _MOST_NOISE):
            raise InputError(f"noise must be at least 0 and at most {_MOST_NOISE:g}, found {self.noise}.")

    @property
    def hidden(self) -> int:
        """This is the networks' width. The text says 10; the authors' script has 5, which gives their table."""
        return 5 if self.form == "code" else 10

    @property
    def dimensions(self) -> int:
        """This is the length of a solution: the weights of a network, or else of a linear model."""
        if self.problem == "mixed-nonlinear":
            return self.hidden * (INPUTS + 2) + 1
        return INPUTS

    def instances(self, seeds: Sequence[int]) -> BatchedFunction:
        """Draw an instance for each seed, as one function from solutions (runs, K, d) to values (runs, K, m)."""
        drawn = [self._draw(seed) for seed in seeds]
        inputs = torch.stack([run_inputs for run_inputs, _ in drawn])
        targets = torch.stack([run_targets for _, run_targets in drawn])

        def values(solutions: Tensor) -> Tensor:
            predictions = self._predict(solutions, inputs)
            errors = mse_loss(predictions, targets.expand_as(predictions), reduction="none")
            if self.form == "code" or self.problem == "convex":
                return errors
            penalty = RIDGE * solutions.square().sum(-1, keepdim=True)
            return torch.add(penalty, errors, alpha=0.5)

        return values

    def _predict(self, solutions: Tensor, inputs: Tensor) -> Tensor:
        if self.problem != "mixed-nonlinear":
            return solutions @ inputs
        first_layer, second_layer, bias = solutions.split([self.hidden * (INPUTS + 1), self.hidden, 1], -1)
        first_layer = first_layer.reshape(len(solutions), -1, INPUTS + 1)
        activations = (first_layer @ inputs).relu_()
        return (second_layer[..., None] * activations.unflatten(1, (-1, self.hidden))).sum(2) + bias

    def _draw(self, seed: int) -> tuple[Tensor, Tensor]:
        """Draw inputs (10, m) and targets (1, m). A network's inputs end in a row of ones, for its biases."""
        random = np.random.default_rng(seed)
        m = self.objectives
        uniform = self.form == "code" and self.problem != "mixed-nonlinear"

        def draw(width: float, *shape: int) -> Tensor:
            sample = random.uniform(-width, width, shape) if uniform else random.standard_normal(shape)
            return torch.from_numpy(sample).float()

        inputs = draw(1, INPUTS, m)
        if self.problem == "convex":
            return inputs, draw(2, 1, m)
        if self.problem == "mixed-nonlinear":
            inputs = torch.cat([inputs, torch.ones(1, m)])
        true_solutions = draw(2, 1, self.solutions, self.dimensions)
        assignment = torch.arange(m) % self.solutions
        predictions = self._predict(true_solutions, inputs[None])[0]
        clean_targets = predictions.gather(0, assignment[None])
        noise = torch.from_numpy(random.normal(0, self.noise or 0, m)).float()
        return inputs, clean_targets + noise
