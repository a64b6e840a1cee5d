"""Write the paper's synthetic regression as an .npz file that `wgc prepare` reads."""

import argparse
from pathlib import Path

import numpy as np

from wgc_mpi.dataset.example import paper_regression


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper_regression.npz"))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    features, targets = paper_regression(args.seed)
    with args.out.open("wb") as file:
        np.savez(file, X=features, y=targets)
    print(f"wrote {len(features)} rows to {args.out}")


if __name__ == "__main__":
    main()
