#!/bin/bash
# Writes a checkpoint two minutes before the time limit, and goes on in a new allocation. It also
# goes on after a death that the launcher does not outlast.
# sbatch jobs/train_requeue.sbatch DATASET --out RUN [flags of wgc train]
#SBATCH --job-name=wgc-train
#SBATCH --ntasks=51
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
# sbatch runs a copy of this script, and may pass on none of your variables.
here=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/[^/]*\.sbatch.*/\1/p' | head -n 1) || true
[[ -e $here/launch.sh ]] || here=jobs
source "${WGC_JOBS:-$here}/launch.sh"

# MPICH names its shared memory after the job and the step, and hangs on what a killed start left.
for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do
    srun --nodes=1 --ntasks=1 true
done

status=0
train "$WGC_LAUNCHER" --resume "$@" || status=$?
if ((status == STOPPED_EARLY && ${SLURM_RESTART_COUNT:-0} < WGC_MAX_REQUEUES)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
