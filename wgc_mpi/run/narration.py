"""What a run tells its user at the start and at the end."""

from pathlib import Path
from typing import Any

from wgc_mpi.coding import CODES
from wgc_mpi.console import Console
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.model.kernel import INSTRUCTION_SETS, best_kernel
from wgc_mpi.model.losses import BUILT_IN
from wgc_mpi.run.checkpoint import Checkpoint
from wgc_mpi.run.setup import Setup


def introduce(
    console: Console, manifest: Manifest, setup: Setup, start: Checkpoint, *, resume: bool
) -> None:
    given, plan, labels = setup.given, start.plan, manifest.schema.labels or []
    loss = f"{setup.loss.name} loss"
    if setup.loss.name == "logistic":
        loss += f" ({labels[1]} against {labels[0]})"
    if given.loss is None and setup.loss.name in BUILT_IN:
        loss += ", chosen from the target"
    code = given.code if CODES[given.code].exact else f"{given.code} (inexact)"
    kernel = best_kernel(setup.loss)
    console.say(f"data:    {manifest.rows} rows x {manifest.schema.width} features")
    console.say(f"model:   {loss}; l2 {given.l2:g}, l1 {given.l1:g}; {setup.optimizer}")
    if setup.is_sampled:
        console.say(
            f"sample:  {len(plan.blocks)} of {setup.block_count} {setup.blocks} blocks "
            f"({plan.rows} rows) in {plan.counts.sum():.0f} {given.sampling} draws"
        )
    console.say(
        f"cluster: n = {setup.workers}, k = {len(plan.blocks)}, s = {setup.stragglers}; {code}; "
        + ("NumPy kernel" if kernel == "numpy" else f"native kernel ({kernel})")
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
    if setup.block_weights is not None and manifest.shuffled:
        console.warn(
            "the dataset is shuffled, so --partition-weights falls on random rows; "
            "prepare it with --no-shuffle to weight runs of input rows"
        )


def warn_of_separation(console: Console) -> None:
    console.warn(
        "the classes are separable and there is no penalty, so no finite model is best: the "
        "coefficients grow for as long as training runs. Add a penalty, such as --l2 1e-4"
    )


def conclude(console: Console, summary: dict[str, Any], folder: Path) -> None:
    for line in describe_outcome(summary):
        console.say(line)
    console.say(f"results in {folder}")
    settings = summary["settings"]
    if not summary["converged"] and (tol := settings["tol"]):
        advice = "go on with --resume and a larger one"
        if settings["loss"] in ("logistic", "softmax") and not (settings["l2"] or settings["l1"]):
            advice += ". If the classes are separable, only a penalty such as --l2 1e-4 helps"
        console.warn(f"--max-iter was reached before --tol {tol:g}; {advice}")


def describe_outcome(summary: dict[str, Any]) -> list[str]:
    ending = {
        "tolerance": "converged",
        "rounding": "converged as far as rounding allows, short of --tol,",
        "max-iter": "reached --max-iter",
    }[summary["stop_reason"]]
    median = summary["median_round_seconds"]
    lines = [
        f"{ending} after {summary['iterations']} iterations, {summary['rounds']} rounds and "
        f"{summary['train_seconds']:.2f} s (median round {median * 1e3:.2f} ms)",
        f"objective {summary['objective']:.12g}, gradient norm {summary['gradient_norm']:.2e}",
    ]
    if (error := summary["test_error"]) is not None:
        classifies = summary["settings"]["loss"] in ("logistic", "softmax")
        figure = f"error {error:.2%}" if classifies else f"RMSE {error:.6g}"
        lines.append(f"test {figure} on {summary['dataset']['test_rows']} rows")
    if summary["lost_workers"]:
        lines.append(f"lost workers: ranks {' '.join(map(str, summary['lost_workers']))}")
    return lines
