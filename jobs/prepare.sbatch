#!/bin/bash
# sbatch jobs/prepare.sbatch INPUT... --out DATASET [flags of wgc prepare]
#SBATCH --job-name=wgc-prepare
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
set -eo pipefail
source "${WGC_JOBS:-jobs}/launch.sh"

"${SRUN[@]}" python -m wgc_mpi.prepare "$@"
