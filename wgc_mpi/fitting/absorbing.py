"""Making ready to fit absorbed effects: dropping levels that separate, and finding aliases."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.absorbed import AbsorbedRows, LevelCounts
from wgc_mpi.glm.family import Family
from wgc_mpi.rows import Array, Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.absorption import Absorption, LevelSystem, Summer, centre_effects, logging
from wgc_mpi.solvers.cost_model import WIDEST
from wgc_mpi.solvers.problem import Problem

# A feature is aliased if the effects and earlier features leave this share of its variance. The
# residuals' own error, as such a share, is far below that.
_ALIASED, _RESIDUAL_ERROR = 1e-9, 1e-12
_LIMIT = 30.0  # stands for the infinite effect of a level that separates
# The residuals have an entry for each feature and level, and cost each row the features squared.
_MOST_ENTRIES, _MOST_FEATURES = 1 << 28, 500


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What is known of the absorbed columns before the fit. Arrays have an entry like theta's."""

    columns: dict[str, slice]
    rows: AbsorbedRows
    counts: Array  # each level's rows after the drop, and last all rows
    shares: Array  # of the weight of those rows
    weight: float  # of those rows, as a share of that of all
    limits: Array  # the effects of the levels that were dropped, and 0 elsewhere
    dropped_rows: int
    aliases: list[int]
    references: list[int]
    level_value: float

    def finished(self, theta: Array) -> Array:
        """Return theta with each column's mean effect in the intercept, and with the limits."""
        effects = theta[0].copy()
        means = centre_effects(effects, list(self.columns.values()), self.shares)
        effects[-1] += means * self.level_value
        return (effects + self.limits / self.level_value)[None]

    def describe(self, setup: Setup) -> dict[str, Any]:
        """Return what `summary.json` says under `absorbed`."""
        return {
            "levels": {n: int(np.count_nonzero(self.counts[c])) for n, c in self.columns.items()},
            "dropped_levels": _count_by_column(self.limits, self.columns),
            "dropped_rows": self.dropped_rows,
            "rows": int(self.counts[-1]),
            "aliased_features": setup.feature_names(self.aliases),
            "reference_levels": setup.feature_names(self.references),
        }


def absorb(passes: Passes, setup: Setup) -> Absorbed:
    """Drop the levels that separate, and give the later problems of `passes` their `Absorption`."""
    problem, schema = passes.problem(setup.family, setup.penalty), setup.schema
    columns, point = schema.absorbed_columns(), problem.evaluate(problem.zeros())
    texts = [schema.text_columns().index(levels) for levels in columns.values()]
    numeric, widest = (
        schema.numeric_features(),
        int(np.argmax([c.stop - c.start for c in columns.values()])),
    )
    rows = AbsorbedRows(texts, widest, problem.stored_units.center[numeric], schema.width + 1)
    _refuse_gaps(problem, columns)
    system = LevelSystem(logging(passes.sum, passes.log, point), rows, Batch.weights_or_ones)
    count = logging(passes.sum_counts, passes.log, point)
    counts, limits, dropped = _find_separating(count, rows, problem.family)
    all_weight = system.moments(np.empty((0, rows.size))).diagonal[-1] if dropped else None
    passes.refine(partial(rows.ready, np.packbits(limits != 0)))

    features = _features_in_order(problem, setup)
    has_room = len(features) * rows.size <= _MOST_ENTRIES and len(features) <= (
        WIDEST if setup.settings.standard_errors else _MOST_FEATURES
    )
    if setup.settings.standard_errors and not has_room:
        most = min(WIDEST, _MOST_ENTRIES // rows.size)
        raise InputError(
            f"--standard-errors takes at most {most} features beside so many absorbed levels, and "
            f"this model has {len(features)}: absorb more of its columns"
        )
    features = features[: len(features) * has_room]
    residuals, gram, weights = _take_out_levels(system, problem, features, numeric)
    shares = np.append(weights[:-1] * (counts[:-1] > 0), 0) / weights[-1]

    factor, is_pivot = _cholesky_in_order(gram / weights[-1])
    # A penalty or a bound decides how collinear features share their effect.
    is_held = ~is_pivot & ~_is_restrained(problem, setup)[features]
    is_determined = gram.diagonal() <= _ALIASED * weights[-1]
    is_held |= is_determined
    firsts = [
        levels.start + problem.units.movable[levels].argmax() for levels in problem.text_columns
    ]
    references = np.intersect1d(features[is_held & ~is_determined], firsts)
    is_own = ~schema.is_absorbed()[:-1] & ~problem.penalty.is_fixed(schema.width)
    constants = np.flatnonzero(is_own & ~problem.units.movable[:-1])
    aliases = np.setdiff1d(np.union1d(features[is_held], constants), references)

    whitener = np.zeros(factor.shape[::-1])
    whitener[:, is_pivot] = np.linalg.inv(factor[is_pivot])
    moving = features[~is_held], residuals[~is_held], whitener[:, ~is_held], factor[~is_held]
    absorption = Absorption(passes.sum, rows, list(columns.values()), shares, *moving)
    moments = _moments_after(problem, columns, shares, features[is_held])
    passes.absorb(moments, absorption if has_room else None)
    weight = float(weights[-1] / all_weight) if all_weight else 1.0
    named = aliases.tolist(), references.tolist()
    return Absorbed(
        columns, rows, counts, shares, weight, limits, dropped, *named, problem.level_value
    )


def _find_separating(count: Summer, rows: AbsorbedRows, family: Family) -> tuple[Array, Array, int]:
    """Return the levels' counts without separated rows, their limits, and the number of such rows.

    A level separates if its effect can fall or rise for ever without harm to any of its rows. Once
    its rows are gone, others may do so. Those run away more slowly, so their limits are smaller.
    """
    statistic, limits = (
        LevelCounts(rows, family if family.may_separate else None),
        np.zeros(rows.size),
    )
    at_first = None
    while True:
        counts, *harmed = count(statistic, np.abs(limits)).reshape(-1, rows.size)
        at_first = counts[-1] if at_first is None else at_first
        signs = 1.0 * (harmed[0] > 0) - (harmed[1] > 0) if harmed else np.zeros(1)
        if not counts[-1]:
            raise InputError(
                "the absorbed levels separate all rows, as the targets never vary within them, so "
                "nothing is left to fit: absorb fewer columns"
            )
        if not signs.any():
            return counts, _LIMIT * limits, int(at_first - counts[-1])
        limits += np.sign(limits) + signs


def _refuse_gaps(problem: Problem, columns: dict[str, slice]) -> None:
    for name, levels in columns.items():
        if problem.moments.mean[levels].sum() < (1 - 1e-10) * problem.level_value:
            raise InputError(
                f"--absorb needs a level of {name!r} in every row, and the dataset has gaps there: "
                "prepare it with --absorb, which leaves such rows out"
            )


def _is_restrained(problem: Problem, setup: Setup) -> Array:
    """Tell for each feature whether it has a penalty or a bound."""
    penalty, width = problem.penalty, problem.width
    is_penalised = bool(penalty.l1 or penalty.l2 or setup.settings.is_search) & (
        np.broadcast_to(penalty.factors, width) > 0
    )
    lower, upper = penalty.bounds(width)
    return is_penalised | (np.isfinite(lower) | np.isfinite(upper))[:-1]


def _features_in_order(problem: Problem, setup: Setup) -> Array:
    """List the features that may move, in the order in which they are kept if they are collinear.

    Free ones come first. A text column's first level comes after its others, to be the reference.
    """
    may_move = problem.units.movable & ~setup.schema.is_absorbed()
    may_move = may_move[:-1] & ~problem.penalty.is_fixed(problem.width)
    ranks = np.arange(problem.width, dtype=np.float64)
    for levels in problem.text_columns:
        ranks[levels.start + may_move[levels].argmax()] = levels.stop - 0.5
    features = np.flatnonzero(may_move)
    return features[np.lexsort((ranks[features], _is_restrained(problem, setup)[features]))]


def _take_out_levels(
    system: LevelSystem, problem: Problem, features: Array, numeric: list[int]
) -> tuple[Array, Array, Array]:
    """Return the standardized features' residuals, their Gram matrix, and the levels' weights."""
    units, residuals = problem.stored_units, np.zeros((len(features), problem.width + 1))
    residuals[np.arange(len(features)), features] = scale = units.inverse_spread[features]
    residuals[:, -1] = -units.center[features] * scale * ~np.isin(features, numeric)
    gram, by_level, weights = system.moments(residuals)
    if not len(features):
        return residuals, gram, weights
    goals = np.full(len(features), _RESIDUAL_ERROR * weights[-1])
    residuals -= system.solve(weights, by_level, goals, np.zeros(len(features))).x
    return residuals, system.moments(residuals).gram, weights


def _cholesky_in_order(gram: Array) -> tuple[Array, Array]:
    """Factor a matrix as L L', with a column of L for each pivot, and mark the pivots.

    A variable that the earlier ones determine is no pivot.
    """
    factor, is_pivot, rank = np.zeros_like(gram), np.zeros(len(gram), bool), 0
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :rank] @ factor[j, :rank]
        if column[0] > _ALIASED:
            factor[j:, rank], is_pivot[j] = column / column[0] ** 0.5, True
            rank += 1
    return factor[:, :rank], is_pivot


def _moments_after(
    problem: Problem, columns: dict[str, slice], shares: Array, held: Array
) -> Moments:
    """Return the stored features' moments after the drop. One without variance stays at 0."""
    moments = problem.moments.divided(problem.level_value)
    for levels in columns.values():
        moments.mean[levels] = own = shares[levels]
        moments.variance[levels] = own * (1 - own) * (np.count_nonzero(own) > 1)
    moments.variance[held] = 0
    return moments


def _count_by_column(values: Array, columns: dict[str, slice]) -> dict[str, int]:
    return {name: int(np.count_nonzero(values[levels])) for name, levels in columns.items()}
