#!/bin/bash
# Runs a benchmark, which starts its own mpirun inside the allocation.
# sbatch jobs/benchmark.sbatch NAME [--quick] [other flags of python -m benchmarks.NAME]
#SBATCH --job-name=wgc-benchmark
#SBATCH --ntasks=51
#SBATCH --time=02:00:00
set -eo pipefail
# sbatch runs a copy of this script, and may pass on none of your variables.
here=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/[^/]*\.sbatch.*/\1/p' | head -n 1) || true
[[ -e $here/launch.sh ]] || here=jobs
source "${WGC_JOBS:-$here}/launch.sh"

name=${1:?name a benchmark, such as rho}
export PYTHONPATH="$WGC_JOBS/..${PYTHONPATH:+:$PYTHONPATH}"
# The data goes in the submit folder, as every node must read it.
python -m "benchmarks.$name" --out "results-$SLURM_JOB_ID" --scratch . "${@:2}"
