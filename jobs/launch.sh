# shellcheck shell=bash
# How the job scripts start ranks. Settings belong in site.sh.
source "$(dirname "${BASH_SOURCE[0]}")/site.sh"

# Without --kill-on-bad-exit, workers on other nodes would outlive rank 0.
SRUN=(srun "--mpi=$WGC_SRUN_MPI" --kill-on-bad-exit=1)
# srun ends a step at its first death, so ULFM needs mpirun.
ULFM=(mpirun --with-ft ulfm --bind-to none -n "${SLURM_NTASKS:?submit this script with sbatch}")

# train srun|ulfm ARGUMENT...: pass SIGUSR1 on to the ranks, and return the status of rank 0.
train() {
    local launcher status=0 status_file=.wgc-status-$SLURM_JOB_ID
    case $1 in
        srun) launcher=("${SRUN[@]}") ;;
        ulfm) launcher=("${ULFM[@]}") ;;
        *) echo "error: the launcher must be srun or ulfm, not $1" >&2 && return 2 ;;
    esac
    shift
    rm -f "$status_file"
    "${launcher[@]}" python -m wgc_mpi.train --status-file "$status_file" "$@" &
    local job=$! signalled=true
    trap 'signalled=true; kill -USR1 "$job"' USR1
    while $signalled; do # a signal cuts `wait` short
        signalled=false
        wait "$job" && status=0 || status=$?
    done
    trap - USR1
    # srun reports the worst status of any rank, such as that of a frozen one it had to kill.
    if [[ -s $status_file ]]; then
        status=$(<"$status_file")
    fi
    rm -f "$status_file"
    return "$status"
}
