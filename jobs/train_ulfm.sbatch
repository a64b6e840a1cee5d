#!/bin/bash
# Outlasts dead workers as well. It needs Open MPI 5.
# sbatch jobs/train_ulfm.sbatch DATASET --out RUN [flags of wgc train]
#SBATCH --job-name=wgc-train
#SBATCH --ntasks=51
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --no-kill
set -eo pipefail
# sbatch runs a copy of this script, and may pass on none of your variables.
here=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/[^/]*\.sbatch.*/\1/p' | head -n 1) || true
[[ -e $here/launch.sh ]] || here=jobs
source "${WGC_JOBS:-$here}/launch.sh"

train ulfm "$@"
