"""One look for each cluster, in every plot and table."""

from typing import Any

# Okabe and Ito's colours, with the pale yellow last and a dark grey for their black.
_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#444444", "#e3d326")
_MARKERS = "os^Dv<>PXph"
_DASHES = ("-", "--", ":", "-.")

INK, MUTED, FAINT = "#1f2933", "#66727e", "#d9dee3"


def cluster_color(cluster: int) -> str:
    """Return the colour that a cluster has in every plot and in the report.

    Parameters
    ----------
    cluster : int
        The eight colours are safe for colour-blind readers, and repeat from cluster 8 on.

    Returns
    -------
    str
        Such as ``"#0072b2"``.
    """
    return _COLORS[cluster % len(_COLORS)]


def cluster_marker(cluster: int) -> str:
    """Eleven shapes against eight colours: no pair repeats before cluster 88."""
    return _MARKERS[cluster % len(_MARKERS)]


def cluster_line(cluster: int) -> dict[str, Any]:
    dashes = _DASHES[cluster // len(_COLORS) % len(_DASHES)]
    return {"color": cluster_color(cluster), "linestyle": dashes, "label": str(cluster)}


def text_color_on(cluster: int) -> str:
    return "#ffffff" if cluster % len(_COLORS) in (0, 2, 5, 6) else "#000000"
