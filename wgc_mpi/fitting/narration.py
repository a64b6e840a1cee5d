"""What a run tells its user at the start and at the end."""

from pathlib import Path
from typing import Any

from wgc_mpi.console import Console
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.kernel import best_kernel
from wgc_mpi.native import INSTRUCTION_SETS
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.outcome import describe_outcome


def introduce(console: Console, setup: Setup, start: Checkpoint, *, resume: bool) -> None:
    given, plan, manifest, cluster = setup.given, start.plan, setup.manifest, setup.cluster
    loss = setup.family.describe(manifest.schema)
    if given.loss is None and setup.family.name in FAMILIES:
        loss += ", chosen from the target"
    code = given.code if cluster.scheme.code.exact else f"{given.code} (inexact)"
    kernel = best_kernel(setup.family)
    where = ", read in place" if manifest.is_in_place else ""
    console.say(f"data:    {manifest.rows} rows x {manifest.schema.width} features{where}")
    console.say(f"model:   {loss}; l2 {given.l2:g}, l1 {given.l1:g}; {setup.optimizer}")
    if setup.is_sampled:
        console.say(
            f"sample:  {len(plan.blocks)} of {setup.block_count} {setup.blocks} blocks "
            f"({plan.rows} rows) in {plan.counts.sum():.0f} {given.sampling} draws"
        )
    console.say(
        f"cluster: n = {cluster.workers}, k = {len(plan.blocks)}, s = {cluster.scheme.stragglers}; "
        f"{code}; " + ("NumPy kernel" if kernel == "numpy" else f"native kernel ({kernel})")
    )
    if start.optimizer_state:
        console.say(f"resuming after iteration {start.optimizer_state['iteration']}")
    elif resume:
        console.say("no checkpoint to resume from: starting afresh")
    if not INSTRUCTION_SETS:
        console.warn(
            "the native kernel is not built, so the slower NumPy kernel runs; "
            "install wgc_mpi again where there is a C compiler"
        )
    if manifest.is_in_place and not cluster.scheme.code.exact:
        console.warn(
            f"the run began in place, so its rows are not shuffled, and --code {given.code} "
            "leaves out whole stretches of the input"
        )
    if cluster.block_weights is not None and manifest.shuffled:
        console.warn(
            "the dataset is shuffled, so --partition-weights falls on random rows; "
            "prepare it with --no-shuffle to weight runs of input rows"
        )


def warn_of_separation(console: Console) -> None:
    console.warn(
        "the classes are separable and there is no penalty, so no finite model is best: the "
        "coefficients grow for as long as training runs. Add a penalty, such as --l2 1e-4"
    )


def conclude(console: Console, setup: Setup, summary: dict[str, Any], folder: Path | None) -> None:
    for line in describe_outcome(summary):
        console.say(line)
    if folder:
        console.say(f"results in {folder}")
    if not summary["converged"] and (tol := setup.given.tol):
        advice = "go on with --resume and a larger one" if folder else "choose a larger one"
        if setup.family.classifies and not setup.penalty:
            advice += ". If the classes are separable, only a penalty such as --l2 1e-4 helps"
        console.warn(f"--max-iter was reached before --tol {tol:g}; {advice}")
