#!/bin/bash
# Written by scripts/make-jobs, as `argomle submit configs/global.yaml --preset slurm --nodes 2` would.
# Submit it with sbatch from the repository's root.
# `python` must be the one that has argomle: load your modules or environment below the directives.
#SBATCH --job-name=argomle
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --output=argomle-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue

# A job that stops unfinished submits a copy of this script, with the next round written into it.
argomle_round=1
last_round=11
time_limit=13800  # seconds, of the wall time's 14400

# Submitted from another job, as from `srun --pty bash`, this one has inherited that job's rank, binding and memory.
for variable in $(compgen -e); do
    case $variable in
    PMI_FD | PMI_PORT | PMI_ID | PMI_JOBID | PMI_*RANK | PMI_*SIZE | PMI_CONTROL_* | PMI_SHARED_SECRET) unset "$variable" ;;
    PMIX_RANK | PMIX_ID | PMIX_NAMESPACE | PMIX_SERVER_* | PMIX_DSTORE_* | MPI_LOCAL*) unset "$variable" ;;
    OMPI_COMM_WORLD_* | MV2_COMM_WORLD_* | MPT_MPI_RANK | PALS_RANKID | PALS_LOCAL_*) unset "$variable" ;;
    SLURM_STEP* | SLURM_PTY_* | SLURM_SRUN_COMM_* | SLURM_CPU_BIND* | SLURM_MEM_PER_*) unset "$variable" ;;
    esac
done

this_script=$(cat -- "$0")
cd "${SLURM_SUBMIT_DIR:-.}" || exit 1
submitted_from=$PWD
set +e  # exit statuses are read below
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

python=python
arguments=(configs/global.yaml)

units_done() {
    "$python" -m argomle status "${arguments[@]}" --json --quick 2>/dev/null |
        "$python" -c 'import json, sys; print(int(json.load(sys.stdin)["units_done"]))' 2>/dev/null || echo 0
}

give_up() {
    echo "argomle: the work is unfinished, and the job is not resubmitted: $1" >&2
    exit 75
}

# A launcher can turn exit status 75 into 143, or lose a rank with any status. So argomle writes its own into a file.
launch() {
    local -x ARGOMLE_STATUS_FILE=$submitted_from/.argomle-${SLURM_JOB_ID:-$$}.status
    true >"$ARGOMLE_STATUS_FILE"
    srun --wait=60 "$python" -m argomle "$@"
    local launcher_status=$? word
    word=$(cat -- "$ARGOMLE_STATUS_FILE")
    rm -f -- "$ARGOMLE_STATUS_FILE"
    case $word in
    [0-9]*) return "$word" ;;
    running) echo "argomle: $1 was cut off (status $launcher_status): see above for a lost node, memory or MPI." >&2 ;;
    *) return "$launcher_status" ;;
    esac
    return 75
}

terminated=no
trap 'terminated=yes' TERM
trap : USR1

before=$(units_done)
launch doctor "${arguments[@]}"
status=$?
stages=(run)
for stage in "${stages[@]}"; do
    ((status == 0)) || break
    status=75
    [[ $terminated == no ]] || break
    left=$((time_limit > SECONDS ? time_limit - SECONDS : 1))
    launch "$stage" "${arguments[@]}" --set "run.time_limit=${left}s"
    status=$?
done

# Exit status 75 asks for another job. So does SIGTERM at the end of the wall time; an earlier one is scancel.
if ((status == 0)) || [[ $status != 75 && $terminated == no ]]; then
    ((status == 0)) || echo "argomle: the job failed with exit status $status, and is not resubmitted." >&2
    exit "$status"
fi
after=$(units_done)
[[ $terminated == no ]] || ((SECONDS >= 14340)) ||
    give_up "it was cancelled. If a node failed, the scheduler starts it again."
((after > before)) || give_up "it made no progress. If time ran out, give it a longer wall time."
((argomle_round < last_round)) || give_up "job.max_resubmits is used up. Submit it again to go on."

cd "$submitted_from" || exit 1
next=argomle-round$((argomle_round + 1)).slurm
edits=(-e "s/^argomle_round=.*/argomle_round=$((argomle_round + 1))/")
sed "${edits[@]}" <<<"$this_script" >"$next" &&
    sbatch "$next" && echo "argomle: the work is unfinished, and goes on in $next" && exit 75
give_up "that failed. From a login node, submit $PWD/$next"
