"""``mplnfa merge``: the shards' own command, whose first fits are all in the checkpoint."""

from argparse import Namespace

from mplnfa_dask.cli import fit, shards
from mplnfa_dask.cli.parser import build_parser
from mplnfa_dask.io.location import Location


def run(args: Namespace) -> None:
    plan = shards.finished_plan(Location.of(args.out, args.storage_options) / fit.CHECKPOINTS)
    # Flags that are newer than the shards get their defaults.
    defaults = vars(build_parser().parse_args(["fit", "", "--out", ""]))
    fit.run(Namespace(**defaults | plan["arguments"] | vars(args)), plan["command"])
