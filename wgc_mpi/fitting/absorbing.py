"""Making ready to fit absorbed effects: dropping separated rows, and finding aliases."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.absorbed_columns import has_room_for_residuals
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.separating_levels import Drop, drop_separated
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.absorbed import AbsorbedRows, LevelMoments
from wgc_mpi.rows import Array, Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.absorption import Absorption, LevelSystem, centre_effects, logging
from wgc_mpi.solvers.problem import Problem

# A feature is aliased if the effects and earlier features leave this share of its variance. The
# residuals' own error, as such a share, is far below that.
_ALIASED, _RESIDUAL_ERROR = 1e-9, 1e-12


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What is known of the absorbed columns before the fit."""

    columns: dict[str, slice]
    rows: AbsorbedRows
    drop: Drop
    shares: Array  # of the weight that is left, for each entry of theta that is a level
    weight: float  # that is left, as a share of all
    aliases: list[int]
    references: list[int]
    level_value: float

    def finished(self, theta: Array) -> Array:
        """Return theta with each column's mean effect in the intercept, and with the limits."""
        effects = theta[0].copy()
        means = centre_effects(effects, list(self.columns.values()), self.shares)
        effects[-1] += means * self.level_value
        return (effects + self.drop.limits / self.level_value)[None]

    def count_levels(self, values: Array) -> dict[str, int]:
        """Count for each column the levels whose entry of `values` is not 0."""
        return {name: int(np.count_nonzero(values[own])) for name, own in self.columns.items()}

    def describe(self, setup: Setup) -> dict[str, Any]:
        """Return what `summary.json` says under `absorbed`."""
        found = {
            "levels": self.count_levels(self.drop.counts),
            "dropped_levels": self.count_levels(self.drop.limits),
            "dropped_rows": self.drop.rows,
            "dropped_by_pairs": self.drop.paired_rows,
            "rows": int(self.drop.counts[-1]),
            "aliased_features": setup.feature_names(self.aliases),
            "reference_levels": setup.feature_names(self.references),
        }
        return setup.with_named_references(found)


class _Independence(NamedTuple):
    """What the Gram matrix of some features' residuals says of them."""

    loadings: Array  # its Cholesky factor, with a column for each feature that is independent
    whitener: Array  # the inverse of that
    is_held: Array  # at 0, as the effects and earlier features determine it
    is_determined: Array  # by the effects alone


def absorb(passes: Passes, setup: Setup) -> Absorbed:
    """Drop the separated rows, and give the later problems of `passes` their `Absorption`."""
    problem, columns = passes.problem(setup.family, setup.penalty), setup.schema.absorbed_columns()
    _refuse_gaps(problem, columns)
    rows, levels = _absorbed_rows(problem, setup), list(columns.values())
    features = _features_in_order(problem, setup)
    has_room = has_room_for_residuals(setup.settings, len(features), rows.size)
    features = features[: len(features) * has_room]

    point = problem.evaluate(problem.zeros())
    system = LevelSystem(logging(passes.sum, passes.log, point), rows, Batch.weights_or_ones)
    may_drop = problem.family.may_separate
    all_weight = system.moments(np.empty((0, rows.size))).diagonal[-1] if may_drop else None
    count = logging(passes.sum_counts, passes.log, point)
    drop = drop_separated(passes, count, rows, problem.family, levels)
    passes.refine(rows.sorted_by_level)

    residuals, (gram, errors, weights) = _take_out_levels(system, problem, setup, features)
    shares = np.append(weights[:-1] * (drop.counts[:-1] > 0), 0) / weights[-1]
    found = _independence(gram / weights[-1], _is_restrained(problem, setup)[features])
    loadings, whitener, moves = found.loadings, found.whitener, ~found.is_held
    known = None
    if problem.family.is_quadratic:
        known = LevelMoments(whitener @ gram @ whitener.T, whitener @ errors, weights)
    moving = features[moves], residuals[moves], whitener[:, moves], loadings[moves]
    absorption = Absorption(passes.sum, rows, levels, shares, *moving, known) if has_room else None
    passes.absorb(_moments_after(problem, levels, shares, features[~moves]), absorption)

    weight = float(weights[-1] / all_weight) if all_weight else 1.0
    aliases, references = _aliases_and_references(problem, setup, features, found)
    return Absorbed(columns, rows, drop, shares, weight, aliases, references, problem.level_value)


def _absorbed_rows(problem: Problem, setup: Setup) -> AbsorbedRows:
    levels, schema = setup.schema.absorbed_columns().values(), setup.schema
    texts = [schema.text_columns().index(own) for own in levels]
    widest = int(np.argmax([own.stop - own.start for own in levels]))
    shift = problem.stored_units.center[schema.numeric_features()]
    return AbsorbedRows(texts, widest, shift, schema.width + 1)


def _refuse_gaps(problem: Problem, columns: dict[str, slice]) -> None:
    for name, levels in columns.items():
        if problem.moments.mean[levels].sum() < (1 - 1e-10) * problem.level_value:
            raise InputError(
                f"--absorb needs a level of {name!r} in every row, and the dataset has gaps there: "
                "prepare it with --absorb, which leaves such rows out"
            )


def _is_restrained(problem: Problem, setup: Setup) -> Array:
    """Tell for each feature whether it has a penalty or a bound."""
    penalty, (lower, upper) = problem.penalty, problem.penalty.bounds(problem.width)
    has_strength = bool(penalty.l1 or penalty.l2 or setup.settings.is_search)
    is_penalised = has_strength & (np.broadcast_to(penalty.factors, problem.width) > 0)
    return is_penalised | (np.isfinite(lower) | np.isfinite(upper))[:-1]


def _is_estimated(problem: Problem, setup: Setup) -> Array:
    return ~setup.schema.is_absorbed()[:-1] & ~problem.penalty.is_fixed(problem.width)


def _first_levels(problem: Problem) -> Array:
    firsts = [own.start + problem.units.movable[own].argmax() for own in problem.text_columns]
    return np.array(firsts)


def _features_in_order(problem: Problem, setup: Setup) -> Array:
    """List the features that may move, in the order in which they are kept if they are collinear.

    Free ones come first. A text column's first level comes after its others, to be the reference.
    """
    ranks = np.arange(problem.width, dtype=np.float64)
    ranks[_first_levels(problem)] = [levels.stop - 0.5 for levels in problem.text_columns]
    features = np.flatnonzero(_is_estimated(problem, setup) & problem.units.movable[:-1])
    return features[np.lexsort((ranks[features], _is_restrained(problem, setup)[features]))]


def _take_out_levels(
    system: LevelSystem, problem: Problem, setup: Setup, features: Array
) -> tuple[Array, LevelMoments]:
    """Return the standardized features' residuals, and their moments."""
    units, residuals = problem.stored_units, np.zeros((len(features), problem.width + 1))
    residuals[np.arange(len(features)), features] = scale = units.inverse_spread[features]
    is_level = ~np.isin(features, setup.schema.numeric_features())
    residuals[:, -1] = -units.center[features] * scale * is_level
    _, by_level, weights = system.moments(residuals)
    goals = np.full(len(features), _RESIDUAL_ERROR * weights[-1])
    residuals -= system.solve(weights, by_level, goals, np.zeros(len(features))).x
    return residuals, system.moments(residuals)


def _independence(gram: Array, is_restrained: Array) -> _Independence:
    """Factor the matrix in the features' order, and pass over those that earlier ones determine.

    They are held at 0, unless a penalty or a bound decides how collinear features share an effect.
    """
    factor, is_pivot, rank = np.zeros_like(gram), np.zeros(len(gram), bool), 0
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :rank] @ factor[j, :rank]
        if column[0] > _ALIASED:
            factor[j:, rank], is_pivot[j] = column / column[0] ** 0.5, True
            rank += 1
    whitener, is_determined = np.zeros((rank, len(gram))), gram.diagonal() <= _ALIASED
    whitener[:, is_pivot] = np.linalg.inv(factor[is_pivot, :rank])
    is_held = is_determined | ~(is_pivot | is_restrained)
    return _Independence(factor[:, :rank], whitener, is_held, is_determined)


def _aliases_and_references(
    problem: Problem, setup: Setup, features: Array, found: _Independence
) -> tuple[list[int], list[int]]:
    references = np.intersect1d(
        features[found.is_held & ~found.is_determined], _first_levels(problem)
    )
    constants = np.flatnonzero(_is_estimated(problem, setup) & ~problem.units.movable[:-1])
    aliases = np.setdiff1d(np.union1d(features[found.is_held], constants), references)
    return aliases.tolist(), references.tolist()


def _moments_after(problem: Problem, columns: list[slice], shares: Array, held: Array) -> Moments:
    """Return the stored features' moments after the drop. One without variance stays at 0."""
    moments = problem.moments.divided(problem.level_value)
    for levels in columns:
        moments.mean[levels] = own = shares[levels]
        moments.variance[levels] = own * (1 - own) * (np.count_nonzero(own) > 1)
    moments.variance[held] = 0
    return moments
