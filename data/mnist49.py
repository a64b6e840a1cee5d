"""Turn the standard MNIST training files into the paper's 4-vs-9 dataset.

MNIST is by LeCun, Cortes and Burges. Its 11791 fours and nines are split at random into 10000
training rows and 1791 test rows, and the pixels are divided by 255.
"""

import argparse
import sys
from pathlib import Path

from wgc_mpi import prepare


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="train-images-idx3-ubyte, gzipped or not")
    parser.add_argument("labels", type=Path, help="train-labels-idx1-ubyte, gzipped or not")
    parser.add_argument("--out", type=Path, default=Path("mnist49"))
    parser.add_argument("--test-rows", type=int, default=1791)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    return prepare.main(
        [
            f"--labels={args.labels}",
            "--classes=4,9",
            "--divide-by=255",
            f"--test-rows={args.test_rows}",
            f"--seed={args.seed}",
            f"--out={args.out}",
            "--",
            str(args.images),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
