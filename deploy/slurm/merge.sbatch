#!/usr/bin/env bash
#SBATCH --job-name=mplnfa-merge
#SBATCH --output=mplnfa-merge-%j.log
#SBATCH --open-mode=append
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

exec mplnfa merge --workers "$SLURM_CPUS_PER_TASK" "$@"
