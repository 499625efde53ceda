"""The summary of a fitted estimator that a notebook shows."""

import xarray as xr

from mplnfa_dask.report import answer
from mplnfa_dask.report.templating import templates


def summary_html(result: xr.Dataset) -> str:
    """Return a fragment of HTML whose styles are inline, and suit light and dark themes."""
    template = templates().get_template("summary.html")
    return template.render(
        estimator=result.attrs["estimator"],
        headline=answer.headline(result),
        model=answer.model_sentence(result),
        clarity=answer.clarity_sentence(result) if result.sizes["candidate"] > 1 else "",
        inputs=answer.input_sentence(result),
        clusters=answer.cluster_rows(result),
        warnings=answer.warnings_of(result),
        elbo=result.attrs["elbo"],
        status=result.attrs["status"].replace("_", " "),
    )
