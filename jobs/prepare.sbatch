#!/bin/bash
# sbatch jobs/prepare.sbatch INPUT... --out DATASET [flags of wgc prepare]
#SBATCH --job-name=wgc-prepare
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
set -eo pipefail
# sbatch runs a copy of this script, and may pass on none of your variables.
here=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/[^/]*\.sbatch.*/\1/p' | head -n 1) || true
[[ -e $here/launch.sh ]] || here=jobs
source "${WGC_JOBS:-$here}/launch.sh"

launch prepare "$WGC_LAUNCHER" "$@"
