"""Descriptions of a dataset or a run in a few lines of text."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.errors import InputError
from wgc_mpi.reporting.coefficient_table import coefficient_table, side_by_side
from wgc_mpi.reporting.comparison import compare
from wgc_mpi.reporting.runs import describe_penalties, run_names
from wgc_mpi.reporting.shown_coefficients import choose_coefficients, harmless
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.runs.model import load_model
from wgc_mpi.runs.outcome import describe_outcome
from wgc_mpi.runs.progress import RunProgress
from wgc_mpi.schema import Schema
from wgc_mpi.storage.lease import Holder, find_holder

_MOST_LISTED = 8


def describe_dataset(folder: Path) -> str:
    """Return the lines that `info` and `prepare` print about a dataset."""
    manifest = Manifest.load(folder)
    schema = manifest.schema
    shown = schema.without_absorbed()
    features = f"{shown.width}, {'sparse' if schema.sparse else 'dense'} {schema.dtype}"
    if manifest.divide_by != 1:
        features += f", divided by {manifest.divide_by:g}"
    if names := shown.feature_names():
        features += f": {_listed(names)}"
    if schema.labels and (schema.labels_are_words or len(schema.labels) <= _MOST_LISTED):
        target = f"{len(schema.labels)} labels: {_listed(schema.labels)}"
    else:
        target = "numbers from {:g} to {:g}".format(*manifest.target_range)
    order = "in input order"
    if manifest.test_side:
        order = (
            f"shuffled with seed {manifest.seed}"
            if manifest.shuffled and manifest.shards
            else order
        )
        order += ", split by " + ("groups" if manifest.test_side == "groups" else "a test column")
    elif manifest.shuffled and manifest.shards:
        order = f"shuffled with seed {manifest.seed}"
    elif manifest.shuffled and manifest.test_rows:
        order += f", split with seed {manifest.seed}"
    facts = {
        "dataset": f"{folder} ({manifest.fingerprint})",
        "rows": f"{manifest.rows} for training, {manifest.test_rows} for testing; "
        + order
        + ("; weighted" if manifest.weighted else ""),
        "features": features,
        "target": f"{schema.target}, {target}" if schema.target else target,
    }
    if schema.absorbed:
        sizes = ((name, own.stop - own.start) for name, own in schema.absorbed_columns().items())
        facts["absorbed"] = ", ".join(f"{name} ({size} levels)" for name, size in sizes)
    for side, (name, size) in schema.keys.items():
        facts[side.replace("_", " ")] = f"{name}, with {size} values"
    if schema.has_offsets:
        facts["offsets"] = f"{_offsets(schema)} is added to each linear prediction"
    return _table(facts | _storage(manifest))


def _offsets(schema: Schema) -> str:
    forms = {"offset": "{}", "exposure": "log({})"}
    sources = schema.offset_columns.items()
    terms = (forms[role].format(column.name if column else role) for role, column in sources)
    return " + ".join(terms) or "an offset"


def _storage(manifest: Manifest) -> dict[str, str]:
    if manifest.recipe and not manifest.shards:
        return {"in place": _listed([str(path) for path in manifest.recipe.files])}
    return {
        "leverage": f"{manifest.leverage}; rank {manifest.rank} with the intercept"
        if manifest.leverage == "exact"
        else "approximated by sketching",
        "shards": f"{len(manifest.shards)}, of {manifest.file_bytes / 1e6:.1f} MB in all",
    }


def describe_run(path: Path) -> str:
    """Return the lines that `info` prints about a run, with its coefficients if it has ended."""
    folder = RunFolder(path)
    if (holder := find_holder(path)) and holder.is_alive:
        return _table(_live_run(folder, holder))
    if not folder.summary.exists():
        return _table(_unfinished_run(folder, holder))
    model = load_model(path)
    summary = model.summary
    facts = {
        "run": path,
        "dataset": "{path}, {rows} rows x {features} features".format(
            **summary["dataset"] | {"path": summary["dataset"]["path"] or "in memory"}
        ),
        **({"formula": text} if (text := summary["settings"].get("formula")) else {}),
        "model": f"{model.loss} loss; {describe_penalties(summary)}; "
        + f"{summary['settings']['optimizer']}; "
        + f"{np.count_nonzero(model.coef)} of {model.coef.size} coefficients are not zero",
        "cluster": f"n = {summary['workers']}, "
        + "k = {partitions}, s = {stragglers}, rho = {rho:g}; {code}".format(**summary["settings"])
        + f"; {summary['kernel']} kernel",
    }
    lines = [
        *describe_outcome(summary),
        "",
        *coefficient_table(choose_coefficients(model), folder.coefficients),
    ]
    return "\n".join([_table(facts), *map(harmless, lines)])


def describe_runs(paths: Sequence[Path]) -> str:
    """Return the lines that `info` prints about several finished runs."""
    models, names = list(map(load_model, paths)), list(map(harmless, run_names(paths)))
    for path, model in zip(paths, models, strict=True):
        if not model.summary:
            raise InputError(f"{path} has not finished: it has no summary")
    comparison = compare(models, names)
    formulas = (
        f"{name}: {' '.join(own.split())}"
        for name, own in zip(names, comparison.formulas, strict=True)
    )
    caveats = (f"warning: {caveat}" for caveat in comparison.caveats)
    return "\n".join(map(harmless, [*formulas, *caveats, "", *side_by_side(comparison, names)]))


def _live_run(folder: RunFolder, holder: Holder) -> dict[str, object]:
    since = "" if holder.seconds is None else f" for {holder.seconds:.0f} s"
    progress = RunProgress.from_note(holder.note) or RunProgress.last_logged(folder.rounds)
    return {
        "run": f"{folder.path}, unfinished and running on {holder.host}{since}",
        "progress": (progress or RunProgress()).describe(),
    }


def _unfinished_run(folder: RunFolder, holder: Holder | None) -> dict[str, object]:
    state = f"unfinished and without a checkpoint{folder.mention_earlier_run()}"
    identity, job = {}, "none is at work on it"
    if folder.checkpoint.exists():
        checkpoint = Checkpoint.load(folder.checkpoint)
        state = f"unfinished; --resume goes on {checkpoint.describe_position()}"
        identity = checkpoint.identity
    if holder:
        fate = "has died" if holder.is_sure else "gives no sign: it has died, or is suspended"
        job = f"the one on {holder.host or 'an unknown host'} {fate}"
    facts: dict[str, object] = {"run": f"{folder.path}, {state}", "job": job}
    if progress := RunProgress.last_logged(folder.rounds):
        facts["reached"] = progress.describe()
    return facts | identity


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")


def _table(facts: Mapping[str, object]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name + ':':{width}}{harmless(str(fact))}" for name, fact in facts.items())
