"""Describe a dataset or a run."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from wgc_mpi.command import Parser, exit_status_of
from wgc_mpi.errors import InputError

_MOST_LISTED = 8


def describe_dataset(folder: Path) -> str:
    from wgc_mpi.dataset.store import Dataset

    dataset = Dataset(folder)
    dataset.check_files()
    manifest, schema = dataset.manifest, dataset.schema
    features = f"{schema.width}, {'sparse' if schema.sparse else 'dense'} {schema.dtype}"
    if manifest.divide_by != 1:
        features += f", divided by {manifest.divide_by:g}"
    if names := schema.feature_names():
        features += f": {_listed(names)}"
    if schema.labels and (schema.labels_are_words or len(schema.labels) <= _MOST_LISTED):
        target = f"{len(schema.labels)} labels: {_listed(schema.labels)}"
    else:
        target = "numbers from {:g} to {:g}".format(*manifest.target_range)
    facts = {
        "dataset": f"{folder} ({manifest.fingerprint})",
        "rows": f"{manifest.rows} for training, {manifest.test_rows} for testing; "
        + (f"shuffled with seed {manifest.seed}" if manifest.shuffled else "in input order")
        + ("; weighted" if manifest.weighted else ""),
        "features": features,
        "target": f"{schema.target}, {target}" if schema.target else target,
        "leverage": f"{manifest.leverage}; rank {manifest.rank} with the intercept"
        if manifest.leverage == "exact"
        else "approximated by sketching",
        "shards": f"{len(manifest.shards)}, of {manifest.file_bytes / 1e6:.1f} MB in all",
    }
    return _table(facts)


def describe_run(path: Path) -> str:
    import numpy as np

    from wgc_mpi.run.checkpoint import Checkpoint
    from wgc_mpi.run.fitted import load_model
    from wgc_mpi.run.folder import RunFolder
    from wgc_mpi.run.narration import describe_outcome

    folder = RunFolder(path)
    if not folder.summary.exists():
        if not folder.checkpoint.exists():
            state = f"{path}, unfinished and without a checkpoint{folder.mention_earlier_run()}"
            return _table({"run": state})
        checkpoint = Checkpoint.load(folder.checkpoint)
        iteration = checkpoint.optimizer_state.get("iteration", 0)
        state = f"{path}, unfinished; --resume goes on after iteration {iteration}"
        return _table({"run": state, **checkpoint.identity})
    model = load_model(path)
    summary = model.summary
    facts = {
        "run": path,
        "dataset": "{path}, {rows} rows x {features} features".format(**summary["dataset"]),
        "model": "{loss} loss; l2 {l2:g}, l1 {l1:g}; {optimizer}".format(**summary["settings"])
        + f"; {np.count_nonzero(model.coef)} of {model.coef.size} coefficients are not zero",
        "cluster": f"n = {summary['workers']}, "
        + "k = {partitions}, s = {stragglers}, rho = {rho:g}; {code}".format(**summary["settings"])
        + f"; {summary['kernel']} kernel",
    }
    return "\n".join([_table(facts), *describe_outcome(summary)])


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")


def _table(facts: Mapping[str, object]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name + ':':{width}}{fact}" for name, fact in facts.items())


def _info(argv: Sequence[str] | None) -> None:
    parser = Parser("info", __doc__)
    parser.add_argument("path", metavar="FOLDER", type=Path, help="a dataset or a run")
    parser.add_argument("--verify", action="store_true", help="read a dataset and its checksums")
    args = parser.parse_args(argv)

    from wgc_mpi.dataset.manifest import MANIFEST_FILE
    from wgc_mpi.dataset.store import Dataset
    from wgc_mpi.run.folder import RunFolder

    if args.verify or (args.path / MANIFEST_FILE).exists():
        print(describe_dataset(args.path))
        if args.verify:
            Dataset(args.path).verify()
            print("every checksum matches")
    elif any(file.exists() for file in RunFolder(args.path).files):
        print(describe_run(args.path))
    else:
        problem = "is neither a dataset nor a run" if args.path.exists() else "does not exist"
        raise InputError(f"{args.path} {problem}")


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status_of(lambda: _info(argv))


if __name__ == "__main__":
    sys.exit(main())
