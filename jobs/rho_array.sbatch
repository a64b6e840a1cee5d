#!/bin/bash
# One run for each rho, in RUNS/rho-1, RUNS/rho-2 and so on. The array index is rho.
# sbatch [--array=1,4,16] jobs/rho_array.sbatch DATASET RUNS [flags of wgc train]
#SBATCH --job-name=wgc-rho
#SBATCH --array=1,2,4,10,20
#SBATCH --ntasks=51
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
set -eo pipefail
# sbatch runs a copy of this script, and may pass on none of your variables.
# The last task has the array's own job id, for which scontrol shows every task.
here=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/[^/]*\.sbatch.*/\1/p' | head -n 1) || true
[[ -e $here/launch.sh ]] || here=jobs
source "${WGC_JOBS:-$here}/launch.sh"

dataset=${1:?name a dataset} runs=${2:?name a folder for the runs} rho=$SLURM_ARRAY_TASK_ID
train "$WGC_LAUNCHER" "$dataset" --rho "$rho" --out "$runs/rho-$rho" --resume "${@:3}"
