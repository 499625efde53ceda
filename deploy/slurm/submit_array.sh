#!/usr/bin/env bash
# Submit a job array over shards, and the merge that follows it.
set -euo pipefail

if (($# < 3)) || [[ ! $1 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 N_SHARDS COUNTS OUT [flags of mplnfa fit]" >&2
    exit 2
fi
n_shards=$1 counts=$2 out=$3
shift 3
here=$(dirname "$0")

merge_arguments=("$out")
for flag in "$@"; do
    if [[ $flag == --overwrite ]]; then merge_arguments+=(--overwrite); fi
done

shards=$(sbatch --parsable --array="0-$((n_shards - 1))" \
    "$here/shard.sbatch" "$n_shards" "$counts" --out "$out" "$@")
# --parsable may append ";cluster". With afterany, the merge's log names any shard that failed.
shards=${shards%%;*}
merge=$(sbatch --parsable --dependency="afterany:$shards" \
    "$here/merge.sbatch" "${merge_arguments[@]}")
echo "Submitted the shards as job $shards and the merge as job ${merge%%;*}"
