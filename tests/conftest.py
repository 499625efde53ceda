import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

from mplnfa_dask import simulate

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference results, which is not part of the project."""
    folder = Path(os.environ.get("MPLNFA_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip("no reference data: set MPLNFA_SHARED to its folder")
    return folder


@pytest.fixture(scope="session")
def client():
    """Two worker processes. The client is not the default one, so tests must pass it on."""
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def cohort():
    """Three clear clusters, with names and library sizes."""
    data = simulate(n_observations=400, n_features=12, separation=1.5, offset_sd=0.4)
    return data.assign_coords(
        observation=[f"s{i}" for i in range(400)], feature=[f"f{j}" for j in range(12)]
    )


@pytest.fixture(scope="session")
def table(cohort):
    """The cohort's counts as a DataFrame. Copy it before changing it."""
    return cohort["counts"].to_pandas()
