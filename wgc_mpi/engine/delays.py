"""Injected sleeps, for experiments on machines where nobody is slow."""

import math
import random
from dataclasses import dataclass, replace
from pathlib import Path

from wgc_mpi.engine.trace import Trace
from wgc_mpi.errors import InputError

_LONGEST_SLEEP = 1e8  # years, and still a time that a process can sleep


@dataclass(frozen=True)
class DelayModel:
    """A random sleep. `exponential:SHIFT,MEAN` starts at SHIFT, `pareto:SCALE,SHAPE` at SCALE."""

    family: str
    least: float
    parameter: float

    def draw(self, rng: random.Random) -> float:
        """Return the seconds of one sleep."""
        if self.family == "pareto":
            exponent = rng.expovariate(self.parameter)
            return self.least * math.exp(min(exponent, 100))
        return self.least + rng.expovariate(1 / self.parameter)


def parse_delay(text: str) -> DelayModel | tuple[Path, float]:
    """Return the model that `--delay` names, or a trace's file and scale, without opening it."""
    family, _, rest = text.partition(":") if isinstance(text, str) else ("", "", "")
    head, comma, tail = rest.rpartition(",")
    first, last = _number(head), _number(tail)
    if family == "trace" and rest:
        if not comma or math.isnan(last):  # a comma may be part of the file's name
            return Path(rest), 1.0
        if head and 0 <= last < math.inf:
            return Path(head), last
    if family in ("exponential", "pareto") and 0 <= first < math.inf and 0 < last < math.inf:
        return DelayModel(family, first, last)
    raise InputError(
        f"--delay must be exponential:SHIFT,MEAN or pareto:SCALE,SHAPE, in seconds and with a "
        f"positive second number, or trace:FILE[,SCALE], not {text!r}"
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclass(frozen=True)
class Delays:
    """A run's injected sleeps. A trace slows the computing, and the others precede a round."""

    slow_ranks: frozenset[int] = frozenset()
    slow_seconds: float = 0.0
    model: DelayModel | None = None
    seed: int = 0
    trace: Trace | None = None

    @classmethod
    def choose(
        cls, workers: int, slow: int, seconds: float, delay: str | None, seed: int
    ) -> "Delays":
        """Pick so many slow workers by the seed, and read the text of `--delay`."""
        ranks = frozenset(random.Random(seed).sample(range(1, workers + 1), slow))
        if isinstance(parsed := parse_delay(delay) if delay else None, tuple):
            return cls(ranks, seconds, None, seed, Trace.read(*parsed))
        return cls(ranks, seconds, parsed, seed)

    def of_rank(self, rank: int) -> "Delays":
        """Return these delays with only as much of a trace as this rank needs."""
        return replace(self, trace=self.trace.of_rank(rank)) if self.trace else self

    def affects(self, rank: int) -> bool:
        """Return whether this rank ever sleeps."""
        return rank in self.slow_ranks or bool(self.model or self.trace)

    def seconds(self, rank: int, round_id: int) -> float:
        """Return the sleep before a round. It is seeded, so that schemes meet the same delays."""
        fixed = self.slow_seconds if rank in self.slow_ranks else 0.0
        if self.model is None:
            return fixed
        drawn = self.model.draw(random.Random(f"{self.seed} {rank} {round_id}"))
        return fixed + min(drawn, _LONGEST_SLEEP)
