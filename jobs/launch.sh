# shellcheck shell=bash
# How the job scripts start ranks. Settings belong in site.sh.
source "$(dirname "${BASH_SOURCE[0]}")/site.sh"

# Under `sbatch --export=NONE`, srun would keep the settings of site.sh from the ranks.
export SLURM_EXPORT_ENV=ALL
if ! python -c 'import wgc_mpi, mpi4py' 2>/dev/null; then
    export PATH=$WGC_JOBS/../.venv/bin:$PATH  # as `make demo` leaves it
    if ! python -c 'import wgc_mpi, mpi4py' 2>/dev/null; then
        echo "error: no python with wgc_mpi is on the PATH; activate one in $WGC_JOBS/site.sh" >&2
        exit 2
    fi
fi

# Without --kill-on-bad-exit, workers on other nodes would outlive rank 0.
SRUN=(srun "--mpi=$WGC_SRUN_MPI" --kill-on-bad-exit=1)
# Since SLURM 22.05, srun does not inherit this from sbatch.
SRUN+=(${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"})
# srun ends a step at its first death, so ULFM needs mpirun. With TCP keep-alive on, mpirun would
# end the job minutes after a whole node has gone silent.
ULFM=(mpirun --with-ft ulfm --prtemca oob_tcp_keepalive_time 0 --bind-to none)
# mpirun aborts at its eleventh SIGPIPE, which many deaths at once can bring.
if env --block-signal=PIPE true 2>/dev/null; then
    ULFM=(env --block-signal=PIPE "${ULFM[@]}")
fi
ULFM+=(-n "${SLURM_NTASKS:?submit this script with sbatch}")
STOPPED_EARLY=3
: "${WGC_LINGER_SECONDS:=90}"

train() { launch train "$@"; }

# launch COMMAND srun|ulfm ARGUMENT...: pass SIGUSR1 on, and return the status of rank 0.
launch() {
    local command=$1 launcher status=0 lingered=0 status_file=.wgc-status-$SLURM_JOB_ID
    shift
    case $1 in
        srun) launcher=("${SRUN[@]}") ;;
        ulfm) launcher=("${ULFM[@]}") ;;
        *) echo "error: the launcher must be srun or ulfm, not $1" >&2 && return 2 ;;
    esac
    shift
    rm -f "$status_file"
    "${launcher[@]}" python -m "wgc_mpi.$command" --status-file "$status_file" "$@" &
    local job=$!
    trap 'kill -USR1 "$job" || true' USR1
    while kill -0 "$job" 2>/dev/null; do
        sleep 1
        # After rank 0 has left, a launcher still waits for a node that it cannot reach.
        if [[ -e $status_file ]] && ((++lingered > WGC_LINGER_SECONDS)); then
            kill -KILL "$job" || true
        fi
    done
    trap '' USR1
    wait "$job" || status=$?
    # The launcher's own status misleads: srun gives that of a frozen rank that it had to kill,
    # and mpirun gives 0 when it ends a job for a lost node.
    if [[ -s $status_file ]]; then
        status=$(<"$status_file")
    elif [[ ! -e $status_file ]] && ((status == 0 || status > 128)); then
        echo "error: the launcher ended the job; train --resume goes on from its checkpoint" >&2
        status=$STOPPED_EARLY
    fi
    rm -f "$status_file"
    return "$status"
}
