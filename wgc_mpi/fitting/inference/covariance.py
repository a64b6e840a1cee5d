"""The variance of each coefficient, and which coefficients have none that can be trusted."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.fitting.inference.clusters import ClusterMeat, cluster_meat
from wgc_mpi.fitting.inference.information import Information, MisleadingErrors
from wgc_mpi.fitting.inference.redundancy import Redundancy
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.clusters import FeatureScores
from wgc_mpi.glm.leverage_one import PROBES, probe_sums
from wgc_mpi.glm.row_weights import FittedRows
from wgc_mpi.rows import Array
from wgc_mpi.schema import KeyColumn

# A sandwich's middle has no digits left along a direction whose variance is inflated so much.
_MOST_INFLATION = 1e11
_MOST_NAMED = 3
# Shares of a coefficient's variance: that marks it as infinite, that rows of leverage 1 may have,
# and that its robust variance must have of the usual one to be more than a rounding error.
_INFINITE, _UNSEEN, ROUNDING = 1e-8, 1e-4, 1e-10
NO_FREEDOM = "there are no more rows than coefficients"
EXACT_FIT = "the model fits every row exactly, so its residuals are rounding errors"


@dataclass(frozen=True)
class Variances:
    """The coefficients' covariance, and tables with a row for each class that has variables."""

    matrix: Array  # of the `used` coefficients, one class after the other
    redundancy: Redundancy  # which says what the coefficients are measured from
    is_infinite: Array  # whether separation lets the coefficient run away
    lacks_residuals: Array  # whether it rests on rows that are fitted exactly, if it is robust
    scale: float  # the factor on the targets' variance
    rows: int  # that have weight, and are not separated
    freedom: float  # those rows, less the coefficients that they determine for each output
    clusters: dict[str, int] | None  # the number in each of their columns


def variances_of(
    information: Information, passes: Passes, is_separated: bool, clusters: dict[str, KeyColumn]
) -> Variances:
    """Return classical variances, the sandwich HC0, or with clusters CR1.

    It raises `MisleadingErrors` if they would mislead.
    """
    variables, bread = information.variables, information.bread
    problem, row_factor = variables.problem, passes.row_factor
    _refuse_collinear(information)
    if is_separated:
        runaway = variables.moves(bread.flat).reshape(-1, len(variables.used))
        shares = problem.moments.mean / problem.level_value
        reported = variables.redundancy.with_finite_references(runaway, shares)
    else:
        reported = variables.without(bread.flat).redundancy
    plain = variables.variances(bread.matrix, reported)
    is_infinite = is_separated & (variables.squares(bread.flat, reported) > _INFINITE * plain)

    rows, lacks_residuals = round(information.rows / row_factor), np.zeros(plain.shape, bool)
    freedom, scale, matrix, counts = float(rows), 1.0, bread.matrix, None
    if problem.penalty.l2:
        matrix = bread.matrix @ information.hessian @ bread.matrix
    if information.is_robust or problem.family.has_scale:
        rank = len(variables) - len(information.data_bread.flat)
        if (freedom := rows - rank / variables.classes) <= 0:
            raise MisleadingErrors(NO_FREEDOM)
    if information.is_robust:
        middle = information.meat
        usual = float(np.vdot(information.data_bread.matrix, middle)) / max(rank, 1)
        _refuse_exact_fit(information, usual * information.rows)
        expected = usual * variables.variances(matrix, reported)  # from usual residuals in all rows
        if clusters:
            if rows <= rank:
                raise MisleadingErrors(NO_FREEDOM)
            middle, counts = _cluster_meat(information, passes, clusters)
            middle *= row_factor * (rows - 1) / (rows - rank)
        matrix = bread.matrix @ middle @ bread.matrix
        unshrunk = variables.variances(information.data_bread.matrix, reported)
        unseen = variables.squares(_influence_of_leverage_one(information, passes), reported)
        lacks_residuals = unseen > _UNSEEN * row_factor * unshrunk
        lacks_residuals |= np.abs(variables.variances(matrix, reported)) < ROUNDING * expected
    elif problem.family.has_scale:
        _refuse_exact_fit(information, information.pearson)
        scale = float(information.pearson / row_factor / freedom)
    matrix = variables.covariance(scale * row_factor * matrix, reported)
    return Variances(
        matrix, reported, is_infinite, lacks_residuals & ~is_infinite, scale, rows, freedom, counts
    )


def _cluster_meat(
    information: Information, passes: Passes, clusters: dict[str, KeyColumn]
) -> ClusterMeat:
    """Return the clusters' squared scores for the variables."""
    variables, least = information.variables, information.least_curvature
    problem, features = variables.problem, variables.features
    model = FittedRows(problem.family, problem.objective.argument(information.point.theta))
    center, spread = problem.stored_units.center[features], problem.stored_units.spread[features]
    shift = center * (not problem.costs.is_sparse)  # sparse rows are centred only once summed
    counts = partial(model.are_unseparated, least) if least else None
    scores = FeatureScores(model, features, shift, variables.classes)
    matrix, found = cluster_meat(passes, clusters, scores, counts)
    for _ in range(2):
        table = matrix.reshape(len(matrix), variables.classes, -1)
        table[..., :-1] = (table[..., :-1] - table[..., -1:] * (center - shift)) / spread
        matrix = table[..., : len(variables.columns)].reshape(len(matrix), -1).T
    return ClusterMeat(matrix, found)


def _refuse_collinear(information: Information) -> None:
    variables, bread = information.variables, information.bread
    inflation = (bread.matrix.diagonal() * information.hessian.diagonal()).reshape(
        variables.classes, -1
    )
    inflation = inflation.max(axis=0)[: len(variables.features)]
    if not bread.is_sure or (information.is_robust and (inflation > _MOST_INFLATION).any()):
        raise MisleadingErrors(
            "features such as {} are so nearly collinear that rounding errors would decide "
            "the result. Centre them, or drop some",
            variables.features[np.argsort(-inflation)[:_MOST_NAMED]].tolist(),
        )


def _refuse_exact_fit(information: Information, mean_square: float) -> None:
    """Refuse residuals that rounding or one more step accounts for, as they say nothing."""
    problem = information.variables.problem
    rounding = problem.units.rounding_error(information.point.theta)
    rounding += np.finfo(float).eps * (not problem.family.is_quadratic)
    if mean_square <= 4 * information.newton_step[1] + information.level * (30 * rounding) ** 2:
        raise MisleadingErrors(EXACT_FIT)


def _influence_of_leverage_one(information: Information, passes: Passes) -> Array:
    """Return rows whose squares add up to about the variance that rows of leverage 1 cause."""
    variables, theta = information.variables, information.point.theta
    problem, bread = variables.problem, information.data_bread.matrix
    statistic = PlainStatistic(partial(probe_sums, problem.family, theta.shape))

    def stored(tables: Array) -> Array:
        return problem.objective.rescaled(tables.reshape(-1, theta.shape[1]))

    def solve(*fits: Array) -> Array:
        sums = passes.sum(statistic, stored(np.concatenate([theta[None], *fits])).ravel())
        return variables.gradients(stored(sums)) @ bread

    return solve(variables.whole(variables.moves(solve()))) / PROBES**0.5
