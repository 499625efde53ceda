"""Names of observations and features: made unique, and recognised for what they are."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mplnfa_dask.errors import MPLNFAWarning, first_few

_FEATURE_WORDS = (
    "gene|feature|transcript|otu|asv|taxon|mirna|probe|ensembl|ensembl gene|entrez|entrez gene|"
    "hugo|hgnc|symbol|target|peak"
)
_OTHER_WORDS = (
    "sample|cell|observation|obs|patient|subject|case|donor|individual|participant|specimen|"
    "library|run|site|plot|animal|mouse|row|index|barcode|accession|unnamed: 0"
)
_ENDING = r"s? ?(id|name|symbol|no|number|barcode)?s?"
_FEATURE_HEADING = re.compile(rf"({_FEATURE_WORDS}){_ENDING}")
_HEADING = re.compile(rf"({_FEATURE_WORDS}|{_OTHER_WORDS}|){_ENDING}|.* (id|name|barcode)s?")

_GENE_IDENTIFIER = re.compile(
    r"ENS[A-Z]*[GT]\d{6,}|FBgn\d|WBGene\d|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]|[NX][MR]_\d{4}|"
    r"([a-z]{3}-)?(mir|let)-\d|(gene|z?otu|asv)[ _.-]?\d|[kd]__[a-z]",
    re.IGNORECASE,
)
# Large families and household genes, of which any list of symbols holds several.
_GENE_FAMILY = re.compile(
    r"(RP[LS]|MRP[LS]|SLC|ZNF|ZFP|COL|KRT|CD|IL|TMEM|FAM|LINC|LOC|MIR|CCDC|CXCL|CCL|MMP|CYP|ATP|"
    r"EEF|EIF|S100A|OR|ADAM|ANKRD|RAB|CDK|MYO|IGFBP|GM|A(?=\d[BCMG]))\d+[A-Z0-9-]*|"
    r"(HLA-|MT-|ABC[A-G]|HSP|NDUF|PSM|SERPIN|ARHG|HOX|FOX|ITG|TNF|IG[HKL][ACGMV]|TUB[AB])[A-Z0-9]+|"
    r"(ACTB|GAPDH|B2M|MALAT1|TP53|EGFR|MYC|ESR1|ERBB2|BRCA[12]|PTEN|KRAS|FN1|VIM|XIST|LYZ|NKG7)"
)


def warn(message: str) -> None:
    """Tell the user about something that was done to their input."""
    warnings.warn(message, MPLNFAWarning, stacklevel=2)


def plain_words(heading: object) -> str:
    """Reduce a heading to lower-case words, so that ``#OTU_ID`` and ``otuId`` are the same."""
    spaced = re.sub(r"(?<=[a-z])(?=I[Dd]$)", " ", str(heading))
    return re.sub(r"[#_.\s-]+", " ", spaced).strip().lower()


def heads_names(heading: str) -> bool:
    """Tell whether a heading, such as ``sample_id`` or none at all, stands above names."""
    words = plain_words(heading)
    return words != "s" and _HEADING.fullmatch(words) is not None


def heads_features(heading: object) -> bool:
    """Tell whether a heading, such as ``gene_id``, stands above the names of features."""
    return _FEATURE_HEADING.fullmatch(plain_words(heading)) is not None


def look_like_genes(names: pd.Index | None) -> bool:
    """Judge from a few hundred names whether they are those of genes or taxa."""
    if names is None:
        return False
    if heads_features(names.name):
        return True
    if names.dtype.kind in "iuf":
        return False
    some = [str(name) for name in names[:: len(names) // 300 + 1].tolist()]
    if sum(_GENE_IDENTIFIER.match(name) is not None for name in some) > 0.3 * len(some):
        return True
    matches = [match for name in some if (match := _GENE_FAMILY.fullmatch(name.upper()))]
    families = {match[match.lastindex or 0] for match in matches}
    return len(families) >= 3 and len(matches) >= 0.03 * len(some)


def as_names(values: Iterable[object]) -> pd.Index:
    """Return an index of strings, from text, bytes or numbers."""
    items = values.tolist() if isinstance(values, np.ndarray | pd.Index) else values
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in items]
    return pd.Index(texts, dtype=object)


def unique_names(names: pd.Index | None, length: int, what: str | None) -> pd.Index:
    """Return unique names, where a repeat gets -1, -2, … as it does in AnnData.

    Repeats are reported if `what` says what they name.
    """
    if names is None:
        return pd.RangeIndex(length)
    if isinstance(names, pd.MultiIndex):
        names = as_names("_".join(map(str, levels)) for levels in names)
    if names.is_unique:
        return names if names.name is None else names.rename(None)
    names = as_names(names)
    repeats = np.flatnonzero(names.duplicated())
    result, taken = names.tolist(), set(names)
    last_suffix: dict[str, int] = {}
    for position in repeats:
        name = result[position]
        while result[position] in taken:
            last_suffix[name] = last_suffix.get(name, 0) + 1
            result[position] = f"{name}-{last_suffix[name]}"
        taken.add(result[position])
    if what:
        warn(
            f"Duplicate {what} names: {first_few(last_suffix)}. All are kept, and {len(repeats):,} "
            f"renamed: {first_few(result[position] for position in repeats)}."
        )
    return pd.Index(result, dtype=object)
