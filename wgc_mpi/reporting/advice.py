"""Advice on the scheme and the number of stragglers s that would suit a run's delays best."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.coding import CODES
from wgc_mpi.coding.code import GradientCode
from wgc_mpi.reporting.history import WARM_UP_ROUNDS
from wgc_mpi.reporting.replay import mean_round_seconds
from wgc_mpi.reporting.runs import Run
from wgc_mpi.reporting.timing import Timing, measure_timing

SCHEMES = ("uncoded", "staggered", "reed-solomon")
# Estimates this close to the best are as good as it. The time covers the server's own queue,
# which makes the last replies of a round look slow.
TIE_SHARE, TIE_SECONDS = 0.05, 2e-4
_LEAST_ROUNDS = 2
_MOST_STEALING_COPIES = 8  # more add nothing but memory
_MOST_REPLAYED_TASKS = 50_000
_MOST_COPIES = 5_000_000  # of partitions, in a code that is worth building to try it


class NoAdvice(Exception):
    """A run's log allows no advice. The message tells the reader why."""


@dataclass(frozen=True)
class SchemeEstimate:
    """The estimated time of a round under one scheme that tolerates so many stragglers."""

    scheme: str
    stragglers: int
    seconds: float  # of the mean round

    @property
    def flags(self) -> list[str]:
        """The flags of `train` that choose this scheme."""
        return [f"--code {self.scheme}", f"--stragglers {self.stragglers}"][
            : 1 + bool(self.stragglers)
        ]


@dataclass(frozen=True)
class Advice:
    """The estimates for all candidates, the favoured one, and the timings behind them."""

    best: SchemeEstimate
    estimates: list[SchemeEstimate]
    timing: Timing
    code: GradientCode  # the run's own, or what an unfinished run is taken to have
    measured_seconds: float

    def of_scheme(self, scheme: str) -> list[SchemeEstimate]:
        """Return one scheme's estimates, by ascending s."""
        return [estimate for estimate in self.estimates if estimate.scheme == scheme]


def advise(run: Run, rounds: int = 500, most_stragglers: int | None = None) -> Advice:
    """Replay a run's delays under each candidate scheme and s, or raise `NoAdvice`.

    Each plays `rounds` rounds, or fewer where there are very many workers.
    """
    if run.workers == 1:
        raise NoAdvice("With one worker, nobody can stand in for a straggler.")
    if run.history.is_typical.sum() < _LEAST_ROUNDS:
        raise NoAdvice(
            f"An estimate needs at least {WARM_UP_ROUNDS + _LEAST_ROUNDS} rounds. "
            "A run with --optimizer gd --tol 0 --max-iter 30 gives them."
        )
    code = run.outcome.code if run.outcome else _infer_code(run)
    if code.workers < run.workers:
        raise NoAdvice("The run was resumed with fewer workers, so its rounds are not alike.")
    timing = measure_timing(run, code)
    # All candidates meet the same delays, so that chance does not rank them.
    rounds = min(rounds, max(_MOST_REPLAYED_TASKS // code.workers, 10))
    drawn = *timing.draw(rounds, np.random.default_rng(0)), timing.server_seconds
    estimates = [
        SchemeEstimate(name, s, mean_round_seconds(_build(name, code, s), *drawn))
        for s in _candidates(code, timing, most_stragglers or code.workers)
        for name in (SCHEMES[1:] if s else SCHEMES[:1])
        if s <= _MOST_STEALING_COPIES or not CODES[name].steals_work
    ]
    if min(estimate.seconds for estimate in estimates) == np.inf:
        raise NoAdvice("Too many workers were lost or never answered.")
    measured = float(run.history.round_seconds[run.history.is_typical].mean())
    return Advice(leanest_of_best(estimates), estimates, timing, code, measured)


def leanest_of_best(estimates: list[SchemeEstimate]) -> SchemeEstimate:
    """Return the estimate with the least s among the nearly fastest, as s costs memory."""
    fastest = min(estimate.seconds for estimate in estimates)
    limit = fastest + max(TIE_SHARE * fastest, TIE_SECONDS)
    close = [estimate for estimate in estimates if estimate.seconds <= limit]
    return min(close, key=lambda estimate: (estimate.stragglers, estimate.seconds))


def slow_workers(timing: Timing) -> int:
    """Count the workers that are silent, or usually behind by more than a share's computing."""
    usual = np.array([np.median(sample) for sample in timing.delays])
    usual += timing.share_seconds * (
        np.array([np.median(own) for own in timing.slowness]) - 1
    ).clip(0)
    prompt = np.quantile(usual, 0.1, method="lower")
    return int(np.count_nonzero(usual > 2 * prompt + timing.share_seconds))


def _build(scheme: str, like: GradientCode, stragglers: int) -> GradientCode:
    kind = CODES[scheme]
    partitions = like.workers * kind.pieces_a_share if kind.steals_work else like.partitions
    return kind(like.workers, partitions, stragglers)


def _candidates(code: GradientCode, timing: Timing, most: int) -> list[int]:
    """List the s to try: every small one, ever wider steps, and those that this run suggests."""
    most = min(most, code.workers - 1, max(_MOST_COPIES // code.partitions, 1))
    steps = np.geomspace(1, most, 10).round().astype(int).tolist()
    tried = {s for s in (*range(6), *steps) if s <= most}
    return sorted(tried | {code.stragglers, min(slow_workers(timing), code.workers - 1)})


def _infer_code(run: Run) -> GradientCode:
    """Infer an unfinished run's code, if it used equally many replies in every round."""
    counts = np.bincount(run.history.used.rounds, minlength=len(run.history))[
        run.history.is_typical
    ]
    if counts.min() != counts.max() or not counts[0]:
        raise NoAdvice("The log does not show this run's scheme. Report again once it finishes.")
    return CODES["reed-solomon"](run.workers, len(run.plan.blocks), run.workers - int(counts[0]))
