#!/bin/bash
# Runs hpcguga under Slurm, and submits itself again for as long as the wall time is what ends the run:
#
#     sbatch --nodes=2 --ntasks-per-node=128 slurm.sbatch config.toml
#
# The run knows when the job ends and writes its checkpoint in time, so it needs neither `walltime` nor --signal.
# To end the chain, create a file STOP in the output directory, or scancel the job. Nodes, tasks, GPUs, memory,
# time, constraint, partition, account and QOS pass on to the next job even if they came from the command line; put any
# other option here. Do not put --ntasks here: it would win over --ntasks-per-node on the command line.
#
#SBATCH --job-name=hpcguga
#SBATCH --time=24:00:00

# Load modules or activate the environment here.

# The MPICH of pip needs "mpiexec" or "srun --mpi=pmi2"; another MPI may need "srun --mpi=pmix".
launcher=${HPCGUGA_LAUNCHER:-srun}
export OMP_NUM_THREADS=1
if [[ $SLURM_CPUS_PER_TASK ]]; then  # from Slurm 22.05 on, srun does not inherit it
    export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
fi

if [[ $# -ne 1 || $1 == -* ]]; then
    echo "usage: sbatch slurm.sbatch CONFIG. There is no --fresh, since a requeued job would start over too." >&2
    exit 2
fi
config=$1

# Prints the status, the stop reason and the work done so far. Launchers mangle exit statuses; result.json is exact.
outcome() {
    python - "$config" <<'PYTHON'
import json, os, pathlib, sys, tomllib

config = pathlib.Path(sys.argv[1]).expanduser()
try:
    output = tomllib.loads(config.read_text(json.detect_encoding(config.read_bytes()))).get("output", {})
    directory = config.parent / os.path.expanduser(output.get("directory", config.name.removesuffix(".toml") + ".run"))
    result = json.loads((directory / "result.json").read_bytes())
    parts = [result.get("timing", {}), *result.get("casscf", [])]
    steps = round(sum(part.get("walker_steps") or 0 for part in parts))
    set_up = sum(path.stat().st_mtime_ns for path in directory.glob("unfinished_set_up/checkpoint.h5"))
    print(result["status"], result["stop_reason"], f"({steps},{set_up})")
except (OSError, ValueError, LookupError, TypeError, AttributeError):
    print("None None (0,0)")
PYTHON
}

trap 'cancelled=yes' TERM USR1 USR2  # outlive a scancel, or Slurm would kill the ranks in the middle of their checkpoint
cancelled=

read -r _ _ before < <(outcome)
$launcher python -m hpcguga "$config"
exit_status=$?
read -r status reason after < <(outcome)

if [[ $status != stopped || $reason != walltime || $cancelled ]]; then
    exit $exit_status
fi
if ! python -c "raise SystemExit(not $after > $before)"; then  # the counts can outgrow the shell's integers
    echo "This job made no progress, so it is not resubmitted. See above for an error, or give it more time." >&2
    exit $((exit_status ? exit_status : 1))
fi

# Prints a field of this job, for the options that no variable holds; nothing if it is not set.
requested() {
    squeue --noheader --jobs="$SLURM_JOB_ID" --Format="$1:1000" | sed -E '2,$d; s/ +$//; s,^(N/A|\(null\))$,,'
}

limit=$(requested TimeLimit)
constraint=$(requested Feature)
gres=$(requested tres-per-node | sed -E 's#(^|,)gres[:/]#\1#g')  # --gpus-per-node shows here too
if [[ $SLURM_MEM_PER_GPU ]]; then  # sbatch takes only one of the three
    unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
fi
sbatch ${limit:+"--time=$limit"} \
    ${constraint:+"--constraint=$constraint"} \
    ${gres:+"--gres=$gres"} \
    ${SLURM_JOB_NUM_NODES:+"--nodes=$SLURM_JOB_NUM_NODES"} \
    ${SLURM_NTASKS:+"--ntasks=$SLURM_NTASKS"} \
    ${SLURM_NTASKS_PER_NODE:+"--ntasks-per-node=$SLURM_NTASKS_PER_NODE"} \
    ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"} \
    ${SLURM_GPUS:+"--gpus=$SLURM_GPUS"} \
    ${SLURM_GPUS_PER_TASK:+"--gpus-per-task=$SLURM_GPUS_PER_TASK"} \
    ${SLURM_GPU_BIND:+"--gpu-bind=$SLURM_GPU_BIND"} \
    ${SLURM_NTASKS_PER_GPU:+"--ntasks-per-gpu=$SLURM_NTASKS_PER_GPU"} \
    ${SLURM_CPUS_PER_GPU:+"--cpus-per-gpu=$SLURM_CPUS_PER_GPU"} \
    ${SLURM_MEM_PER_GPU:+"--mem-per-gpu=$SLURM_MEM_PER_GPU"} \
    ${SLURM_MEM_PER_NODE:+"--mem=$SLURM_MEM_PER_NODE"} \
    ${SLURM_MEM_PER_CPU:+"--mem-per-cpu=$SLURM_MEM_PER_CPU"} \
    ${SLURM_JOB_PARTITION:+"--partition=$SLURM_JOB_PARTITION"} \
    ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} \
    ${SLURM_JOB_QOS:+"--qos=$SLURM_JOB_QOS"} \
    "$0" "$config"
