"""What a run tells its user at the start and at the end."""

from collections.abc import Iterator, Sized
from typing import Any

from wgc_mpi.console import Console
from wgc_mpi.engine.roster import Roster
from wgc_mpi.fitting.sample_check import LARGE_SHARE
from wgc_mpi.fitting.selection.dispersion import least_dispersion
from wgc_mpi.fitting.settings import Settings, Strength
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.families.log_link import LogLink
from wgc_mpi.glm.kernel import best_kernel
from wgc_mpi.native import kernel_problem
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.runs.outcome import describe_outcome, listed
from wgc_mpi.solvers.stopping import Verdict

_FEW_CLUSTERS = 50
_LEAST_FREEDOM = 2 / 3  # of the rows; HC0 then falls short by about a fifth


def announce_start(console: Console, setup: Setup, start: Checkpoint, *, resume: bool) -> None:
    """Print the data, the model and the cluster, and warn of settings that are in doubt."""
    settings, plan, manifest = setup.settings, start.plan, setup.manifest
    loss = setup.family.describe(manifest.schema)
    if settings.loss is None and setup.family.name in FAMILIES:
        loss += ", chosen from the target"
    code = setup.scheme.code.name + ("" if setup.is_exact else " (inexact)")
    kernel = best_kernel(setup.family)
    where = ", read in place" if manifest.is_in_place else ""
    width = manifest.schema.without_absorbed().width
    console.say(f"data:    {manifest.rows} rows x {width} features{where}")
    penalty = f"l2 {_describe_strength(settings.l2)}, l1 {_describe_strength(settings.l1)}"
    penalty += f", by {settings.folds}-fold cross-validation" * settings.is_search
    console.say(f"model:   {loss}; {penalty}; {setup.optimizer}")
    if formula := manifest.schema.formula:
        console.say(f"formula: {' '.join(formula.text.split())}")
    if settings.rho > 1 and (formula or settings.drop) and setup.sampling != "uniform":
        console.say("the leverage is that of the dataset's own columns, and not of these features")
    if setup.is_sampled:
        certain = (plan.counts == 0).sum()
        console.say(
            f"sample:  {len(plan.blocks)} of {setup.block_count} {setup.blocks} blocks "
            f"({plan.rows} rows) in {plan.counts.sum():.0f} {setup.sampling} draws"
            + (f", and {certain} for certain" if certain else "")
        )
    if settings.resample:
        console.say(
            f"sample:  {setup.partitions} of {setup.block_count} {setup.blocks} blocks, in fresh "
            f"{setup.sampling} draws for each round"
        )
    console.say(
        f"cluster: n = {setup.workers}, k = {len(plan.blocks)}, s = {setup.scheme.stragglers}; "
        f"{code}; " + ("NumPy kernel" if kernel == "numpy" else f"native kernel ({kernel})")
    )
    if start.optimizer_state or "table" in start.choices:
        console.say(f"resuming {start.describe_position()}")
    elif resume and not start.choices:
        console.say("no checkpoint to resume from: starting afresh")
    for flag, reason in _idle_flags(setup):
        console.warn(f"{flag} has no effect {reason}")
    has_exposure = "exposure" in manifest.schema.offset_columns
    if has_exposure and not settings.loss and setup.family.name in ("squared", "logistic"):
        console.warn(
            f"under the {setup.family.name} loss, the exposure's logarithm is only added to the "
            "linear prediction. For a target in proportion to it, choose --loss poisson, gamma "
            "or tweedie"
        )
    if problem := kernel_problem():
        console.warn(f"the slower NumPy kernel runs, as {problem}")
    if manifest.is_in_place and not setup.is_exact:
        console.warn(
            f"the run began in place, so its rows are not shuffled, and --code "
            f"{setup.scheme.code.name} leaves out whole stretches of the input"
        )
    if setup.block_weights is not None and manifest.shuffled:
        console.warn(
            "the dataset is shuffled, so --partition-weights falls on random rows; "
            "prepare it with --no-shuffle to weight runs of input rows"
        )


def _describe_strength(strength: Strength) -> str:
    if isinstance(strength, str):
        return strength
    return f"from {len(strength)} values" if isinstance(strength, Sized) else f"{strength:g}"


def _idle_flags(setup: Setup) -> Iterator[tuple[str, str]]:
    settings, code = setup.settings, setup.scheme.code
    if settings.folds != Settings.folds and not settings.is_search:
        yield "--folds", "without a list or auto for --l1 or --l2"
    if settings.penalty_factors and not (settings.l1 or settings.l2):
        yield "--penalty-factors", "without --l1 or --l2"
    if setup.clusters and settings.standard_errors in ("classical", "robust"):
        yield "--cluster", f"on {settings.standard_errors} errors: choose cluster errors"
    if settings.stragglers and code.waits_for_all:
        yield "--stragglers", f"with --code {code.name}, which waits for every worker"
    if settings.decode == "earliest" and (code.steals_work or not code.exact):
        yield "--decode", f"with --code {code.name}"
    if setup.block_count == setup.partitions:
        for flag in ["--unweighted"] * settings.unweighted + ["--sampling"] * (
            settings.sampling != "leverage"
        ):
            yield flag, "without a --rho above 1"


def warn_of_workers(console: Console, roster: Roster) -> None:
    """Name faulty workers, and the first that lacked the native kernel for a reason of its own."""
    roster.announce_faults(console.warn)
    for worker, problem in sorted(roster.introductions.items()):
        if problem not in (None, kernel_problem()):
            console.warn(f"{roster.name(worker)} ran the slower NumPy kernel, as {problem}")
            return


def announce_end(
    console: Console,
    setup: Setup,
    verdict: Verdict,
    summary: dict[str, Any],
    folder: RunFolder | None,
) -> None:
    """Print the outcome, and warn of separation, a poor sample or a fit that ended short."""
    if verdict.separation:
        features = summary["separating_features"]
        console.warn(_explain_separation(setup, features, verdict.separation.is_complete))
    if check := summary["sample_check"]:
        _warn_of_sample(console, check)
    _warn_of_choices(console, setup, summary)
    for line in describe_outcome(summary):
        console.say(line)
    if folder:
        console.say(f"results in {folder.path}")
    if verdict.reason == "stalled":
        console.warn(
            "rounding errors stop all progress before the coefficients can be trusted. Features "
            "may be nearly collinear, or far from zero for their spread: centre them, drop some, "
            "or add a penalty"
        )
    if verdict.reason == "max-iter" and (tol := setup.settings.tol) and not verdict.separation:
        advice = "go on with --resume and a larger one" if folder else "choose a larger one"
        goal = f"--tol {tol:g}"
        if summary["gradient_norm"] <= tol:
            goal = "the coefficients came near enough to the optimum"
        console.warn(f"--max-iter was reached before {goal}; {advice}")


def _explain_separation(setup: Setup, features: list[str], is_complete: bool) -> str:
    family, by = setup.family, listed(features)
    where = " of the sample" if setup.is_sampled else ""
    if not features:
        cause = "a class has no training row" if family.classifies else "every target is 0"
        return f"{cause}{where}. Like separation, that leaves no finite intercept that is best"
    if isinstance(family, LogLink):
        found = f"some rows{where} whose target is 0 are separable from the others, by {by}"
    else:
        found = (
            f"the classes{where} are separable{'' if is_complete else ' at least in part'}, by {by}"
        )
    if any(name.startswith(f"{column}=") for column in setup.schema.absorbed for name in features):
        return f"{found}. Such effects have no finite estimate, and their rows count for nothing"
    return (
        f"{found}. No finite model is best: such coefficients grow for as long as training runs. "
        "Add a penalty, such as --l2 1e-4" + ("" if is_complete else ", or drop those features")
    )


def _warn_of_choices(console: Console, setup: Setup, summary: dict[str, Any]) -> None:
    least = least_dispersion(setup)
    if setup.estimates_dispersion and summary["dispersion"] < 2 * least:
        console.warn(
            "the counts vary no more than Poisson's, so the model is that of the poisson loss"
        )
    if summary["standard_errors"]:
        warn_of_errors(console, summary["standard_errors"])
    if setup.estimates_dispersion and setup.manifest.weighted:
        console.warn(
            "the dispersion's estimate takes a row of weight w for w equal rows. If your rows are "
            "means of groups, it is too low, and so are classical errors: give --dispersion"
        )


def warn_of_errors(console: Console, errors: dict[str, Any]) -> None:
    """Say why standard errors are refused, and which of them are missing or too small."""
    if errors["refused"]:
        console.warn(f"no standard errors are given, as {errors['refused']}")
        return
    unit = "cluster" if errors["kind"] == "cluster" else "row"
    if features := errors["exactly_fitted_features"]:
        console.warn(
            f"no {errors['kind']} error is given for {listed(features)}: these rest on {unit}s "
            f"that the model fits exactly, such as the only {unit} of a level, and whose variance "
            "a sandwich cannot see. Merge rare levels, or choose --standard-errors classical"
        )
    if features := errors["negative_variance_features"]:
        console.warn(
            f"no error is given for {listed(features)}, whose two-way variance is negative, as "
            "can happen with few clusters. Cluster by one column"
        )
    for name, count in (errors["clusters"] or {}).items():
        if count < _FEW_CLUSTERS:
            console.warn(
                f"{name!r} has only {count} clusters. With so few clusters, the errors and p "
                f"values tend to be too small: about {_FEW_CLUSTERS} are needed"
            )
    rows, freedom = errors["rows"], errors["degrees_of_freedom"]
    if errors["kind"] == "robust" and freedom < _LEAST_FREEDOM * rows:
        console.warn(
            f"robust errors are too small with so few rows for each coefficient: {rows} rows "
            f"leave {freedom} degrees of freedom"
        )


def _warn_of_sample(console: Console, check: dict[str, Any]) -> None:
    if features := check["constant_features"]:
        console.warn(
            f"the sample holds only one value of {listed(features)}, and so says nothing of "
            "their effect. Choose a smaller --rho or more --partitions"
        )
    if check["excess_share"] > LARGE_SHARE:
        console.warn(
            f"the sample's model fits the rows that were left out badly: about "
            f"{check['excess_share']:.0%} of its loss is due to sampling. Choose a smaller --rho"
        )
