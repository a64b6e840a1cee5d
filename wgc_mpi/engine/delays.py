"""Injected sleeps, for experiments on machines where nobody is slow."""

import math
import random
from dataclasses import dataclass

from wgc_mpi.errors import InputError

_LONGEST_SLEEP = 1e8  # years, and still a time that a process can sleep


@dataclass(frozen=True)
class DelayModel:
    """`exponential:SHIFT,MEAN` starts at SHIFT, and `pareto:SCALE,SHAPE` at SCALE."""

    family: str
    least: float
    parameter: float

    @classmethod
    def parse(cls, text: str) -> "DelayModel":
        family, _, numbers = text.partition(":")
        try:
            least, parameter = map(float, numbers.split(","))
        except ValueError:
            least = parameter = math.nan
        if family in ("exponential", "pareto") and least >= 0 and 0 < parameter < math.inf > least:
            return cls(family, least, parameter)
        raise InputError(
            f"--delay must be exponential:SHIFT,MEAN or pareto:SCALE,SHAPE, in seconds and with a "
            f"positive second number, not {text!r}"
        )

    def draw(self, rng: random.Random) -> float:
        if self.family == "pareto":
            exponent = rng.expovariate(self.parameter)
            return self.least * math.exp(min(exponent, 100))
        return self.least + rng.expovariate(1 / self.parameter)


@dataclass(frozen=True)
class Delays:
    slow_ranks: frozenset[int] = frozenset()
    slow_seconds: float = 0.0
    model: DelayModel | None = None
    seed: int = 0

    @classmethod
    def choose(
        cls, workers: int, slow: int, seconds: float, model: str | None, seed: int
    ) -> "Delays":
        ranks = random.Random(seed).sample(range(1, workers + 1), slow)
        return cls(frozenset(ranks), seconds, DelayModel.parse(model) if model else None, seed)

    def affects(self, rank: int) -> bool:
        return rank in self.slow_ranks or self.model is not None

    def seconds(self, rank: int, round_id: int) -> float:
        """It depends on the seed, rank and round alone, so that schemes meet the same delays."""
        fixed = self.slow_seconds if rank in self.slow_ranks else 0.0
        if self.model is None:
            return fixed
        drawn = self.model.draw(random.Random(f"{self.seed} {rank} {round_id}"))
        return fixed + min(drawn, _LONGEST_SLEEP)
