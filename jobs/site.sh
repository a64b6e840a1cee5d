# shellcheck shell=bash
# Your cluster's settings. Every job reads this file; `source` it before sbatch, too.

# sbatch takes these from the environment.
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# The MPI library, and a Python that has wgc_mpi.
# module load openmpi
# source "$HOME/wgc/bin/activate"

# pmix for Open MPI, pmi2 for MPICH and its kin. `srun --mpi=list` shows what there is.
: "${WGC_SRUN_MPI:=pmix}"

# For prepare, train_nodes, train_requeue and rho_array: srun, or ulfm to outlive dead workers.
: "${WGC_LAUNCHER:=srun}"

# A job that stops early is put back in the queue at most this often.
: "${WGC_MAX_REQUEUES:=20}"

# sbatch runs a copy of a script, which could not find this folder otherwise.
WGC_JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export WGC_JOBS
