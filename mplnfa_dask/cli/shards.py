"""What shards leave in the output folder for ``mplnfa merge``, beside their checkpoints."""

from argparse import Namespace
from typing import Any

from mplnfa_dask.errors import InputError
from mplnfa_dask.io.location import Location, redact
from mplnfa_dask.storage.checkpoint import CHECKPOINT_VERSION
from mplnfa_dask.storage.files import check_format, list_names, read_json, write_json

# Whoever merges decides these anew.
_NOT_KEPT = {
    *("command", "out", "shard", "overwrite", "quiet", "storage_options", "argv"),
    *("workers", "memory_limit", "dashboard_address", "scheduler", "scheduler_file", "wait"),
}


def announce(folder: Location, args: Namespace, run: str, command: str) -> None:
    """Record the search that this shard belongs to. All its shards write the same."""
    arguments = {name: value for name, value in vars(args).items() if name not in _NOT_KEPT}
    for name in ("counts", "samples"):
        if path := arguments[name]:
            arguments[name] = redact(path) if "://" in path else Location.of(path).path
    plan = {"run": run, "n_shards": args.shard[1], "command": command, "arguments": arguments}
    write_json(folder / "shards/plan.json", {"format_version": CHECKPOINT_VERSION, **plan})


def mark_done(folder: Location, run: str, index: int, n_shards: int) -> None:
    write_json(folder / f"shards/{_marker(run, index, n_shards)}", {})


def finished_plan(folder: Location) -> dict[str, Any]:
    """Return what `announce` recorded, or raise if a shard is not done."""
    plan = read_json(folder / "shards/plan.json")
    if plan is None:
        raise InputError(
            f"No shard has written to {folder.parent}. Run mplnfa fit with --shard I/N and this "
            "--out first."
        )
    check_format(folder, plan["format_version"], CHECKPOINT_VERSION)
    present, n_shards = list_names(folder / "shards"), plan["n_shards"]
    missing = [i for i in range(n_shards) if _marker(plan["run"], i, n_shards) not in present]
    if missing:
        raise InputError(
            f"Missing shards: {', '.join(f'{index}/{n_shards}' for index in missing)}. Run them "
            "with the same arguments as the others, then merge again."
        )
    return plan


def _marker(run: str, index: int, n_shards: int) -> str:
    return f"{run}-{index}-of-{n_shards}.json"
