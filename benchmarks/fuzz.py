"""Feed damaged files to one of our own parsers, under a cap on memory: PARSER [CPU SECONDS].

Each must quickly give counts or our own error. Any other input is kept in benchmarks/results.
"""

import gzip
import random
import re
import resource
import signal
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import RESULTS
from mplnfa_dask.errors import MPLNFAError
from mplnfa_dask.io.read import read_counts

_MAX_BYTES, _MAX_SECONDS = 4 * 2**30, 10
_BANNER = b"%%MatrixMarket matrix "
SEEDS = {
    "text": {
        "a.csv": b'id,g1,g2,g3\n"s1",1,0,30\ns2,4,5,6\ns3,7,8,0\n',
        "b.tsv": b"s1\ts2\ts3\r\nENSG01\t1\t2\t3\r\nENSG02\t0\t5\t6\r\n__no_feature\t1\t1\t1\r\n",
        "c.txt": b"# biom\n#OTU ID\ta\tb\ttaxonomy\n11\t1.0\t2.0\tk__A; p__B\n12\t0.0\t5.0\tk__A\n",
        "d.csv": b"sample;gene;count\na;g1;1\na;g2;2\nb;g1;3\nb;g2;4\n",
        "e.gct": b"#1.2\n2\t2\nName\tDescription\ta\tb\ng1\tA\t1\t2\ng2\tB\t3\t4\n",
    },
    "mtx": {
        "a.mtx": _BANNER + b"coordinate integer general\n% note\n3 2 3\n1 1 5\n2 2 1\n3 1 7\n",
        "b.mtx": _BANNER + b"array real general\n2 2\n1.0\n2e1\n0\n4\n",
        "c.mtx": _BANNER + b"coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n",
    },
    "geo": {
        "GSE1_series_matrix.txt": b'!Series_title\t"x"\n!Sample_title\t"a"\t"b"\n'
        b'!Sample_geo_accession\t"GSM1"\t"GSM2"\n!Sample_description\t"u"\t"v"\n'
        b'!Sample_characteristics_ch1\t"age: 1"\t"age: 2"\n!series_matrix_table_begin\n'
        b'"ID_REF"\t"GSM1"\t"GSM2"\n"g1"\t1\t2\n"g2"\t3\t4\n!series_matrix_table_end\n'
    },
}
_WORDS = [b"", b"\n", b"\r", b"\t", b",", b'"', b"\0", b"\xff\xfe", b"-1", b"nan", b"1e999", b"0"]
_WORDS += [b"9" * 9, b"9" * 19, b"9" * 400, b"#", b"%", b"!", b" ", b":", b"0.5", "é".encode()]


def damaged(content: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        parts = re.split(rng.choice([rb"(\W)", rb"(?<=\n)", rb"(?s)(?<=.)"]), content)
        at = rng.randrange(len(parts))
        choices = rng.choice(_WORDS), rng.choice(parts), rng.randbytes(2), parts[at] * 2
        parts[at] = rng.choice([*choices, rng.choice(_WORDS), parts[at][:200] * 300])
        content = b"".join(parts[: at if rng.random() < 0.05 else None])[:100_000]
    return content


def outcome(path: Path) -> str:
    signal.setitimer(signal.ITIMER_PROF, _MAX_SECONDS)
    try:
        counts = read_counts(path)
        counts.matrix.blocks[0].compute(scheduler="sync")
        return "read" if len(counts.table) == counts.shape[0] else "wrong table"
    except MPLNFAError:
        return "refused"
    except (Exception, KeyboardInterrupt) as error:
        return type(error).__name__
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main(parser: str, seconds: str = "600") -> None:
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (_MAX_BYTES, _MAX_BYTES))
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    rng, tally, end = random.Random(0), Counter[str](), time.process_time() + float(seconds)
    while time.process_time() < end:
        name, seed = rng.choice([*SEEDS[parser].items()])
        content = damaged(seed, rng)
        if rng.random() < 0.1:
            name, content = f"{name}.gz", gzip.compress(content)
        with TemporaryDirectory() as folder:
            (path := Path(folder, name)).write_bytes(content)
            tally[verdict := outcome(path)] += 1
        if verdict not in ("read", "refused") and tally[verdict] <= 20:
            RESULTS.mkdir(exist_ok=True)
            (RESULTS / f"fuzz-{verdict}-{tally[verdict]}-{name}").write_bytes(content)
    print(parser, dict(tally))


if __name__ == "__main__":
    main(*sys.argv[1:])
