#!/bin/bash
# One rank for each node, which uses all its cores. Rank 0 has a node of its own.
# sbatch [--nodes=N] jobs/train_nodes.sbatch DATASET --out RUN [flags of wgc train]
# For a rank on each socket: --ntasks-per-node=2 --cpus-per-task=CORES_OF_A_SOCKET
#SBATCH --job-name=wgc-train
#SBATCH --nodes=11
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
set -eo pipefail
: "${SLURM_NTASKS:=$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}"
# sbatch runs a copy of this script, and may pass on none of your variables.
here=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/[^/]*\.sbatch.*/\1/p' | head -n 1) || true
[[ -e $here/launch.sh ]] || here=jobs
source "${WGC_JOBS:-$here}/launch.sh"

# Nodes may differ in size, so no one count of cores fits. The ranks of each share all that it has.
[[ -n $SLURM_CPUS_PER_TASK ]] || SRUN+=(--whole --cpu-bind=none)
train "$WGC_LAUNCHER" "$@"
