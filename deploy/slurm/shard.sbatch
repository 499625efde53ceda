#!/usr/bin/env bash
#SBATCH --job-name=mplnfa-shard
#SBATCH --output=mplnfa-shard-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

# Not SLURM_ARRAY_TASK_COUNT, which is smaller when only some shards are submitted again.
n_shards=$1
shift
exec mplnfa fit --shard "$SLURM_ARRAY_TASK_ID/$n_shards" --workers "$SLURM_CPUS_PER_TASK" "$@"
