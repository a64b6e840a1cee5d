#!/bin/bash
# Outlasts slow and frozen workers, on any MPI.
# sbatch jobs/train.sbatch DATASET --out RUN [flags of wgc train]
#SBATCH --job-name=wgc-train
#SBATCH --ntasks=51
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
set -eo pipefail
source "${WGC_JOBS:-jobs}/launch.sh"

train srun "$@"
