"""Time UJIVE on a Parquet data set beside Dask's own sums, each on a fresh cluster.

    python -m tests.benchmarks.partitioned FOLDER [rows]

It writes 200 million rows, about 4 GB, to the folder unless they are there.
"""

import json
import logging
import subprocess
import sys
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import ivjack
from tests.benchmarks.__main__ import forget_peak, megabytes, rounded, timed

ROWS, PER_FILE, JUDGES, CELLS = 200_000_000, 4_000_000, 2000, 500
COLUMNS = ["y", "x", "judge", "cell"]
JOBS = {
    "ujive": lambda df: ivjack.ujive("y ~ [x ~ C(judge)]", df, absorb="cell").bse,
    # With Dask's default split_every, the workers run out of memory.
    "sum by judge and cell": lambda df: (
        df[COLUMNS].groupby(["judge", "cell"]).sum(split_every=2).compute()
    ),
    "sum by absorbed cell": lambda df: df[COLUMNS].groupby("cell").sum().compute(),
    "hful": lambda df: ivjack.hful("y ~ [x ~ C(judge)]", df, absorb="cell").bse,
    "ujive, numeric control": lambda df: ivjack.ujive("y ~ w + [x ~ C(judge)]", df, absorb="cell"),
}


def partition(seed):
    """Judges are crossed at random with cells, so that each file touches nearly every pair."""
    rng, effects = np.random.default_rng(seed), np.random.default_rng(0).normal(size=JUDGES + CELLS)
    judge, cell = rng.integers(JUDGES, size=PER_FILE), rng.integers(CELLS, size=PER_FILE)
    u, e, w = rng.normal(size=(3, PER_FILE))
    x = 1.0 * (0.3 * effects[judge] + 0.3 * effects[JUDGES + cell] + u > 0)
    y = x + effects[JUDGES + cell] + 0.5 * u + e
    return pd.DataFrame({"y": y, "x": x, "judge": judge, "cell": cell, "w": w})


def files(folder, rows):
    paths = [Path(folder) / f"part.{number:04}.parquet" for number in range(rows // PER_FILE)]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for seed, path in enumerate(paths, 1):
        if not path.exists():
            partition(seed).to_parquet(path, row_group_size=PER_FILE)
    return [*map(str, paths)]


def measure_here(job, folder, rows):
    """Return the seconds, the client's added memory, and the larger worker's peak."""
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "silence_logs": logging.ERROR}
    cluster = LocalCluster(n_workers=2, dashboard_address=None, **options)
    with cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        client.run(lambda: ivjack.__version__ and dd.__name__)  # imports are not timed
        frame = dd.read_parquet(files(folder, rows))
        forget_peak()
        before = megabytes("VmRSS")
        seconds = timed(lambda: JOBS[job](frame))
        assert set(client.nthreads()) == workers, "a worker ran out of memory"
        peaks = client.run(lambda: Path("/proc/self/status").read_text().split("VmHWM:")[1])
        worker = max(int(text.split()[0]) for text in peaks.values()) * 1024 / 1e6
        return seconds, megabytes("VmHWM") - before, worker


def main(folder, rows=ROWS):
    files(folder, rows := int(rows))
    print(f"dask {dask.__version__}; two workers of 2 GB and one thread each\n")
    print("| Workload | Rows | Time | Client's memory | Worker's memory |\n" + "|---" * 5 + "|")
    for job, count in [("ujive", rows // 10), *((job, rows) for job in JOBS)]:
        command = [sys.executable, "-m", __spec__.name, "--job", job, folder, str(count)]
        finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        seconds, client, worker = map(rounded, json.loads(finished.stdout.splitlines()[-1]))
        print(f"| {job} | {count:,} | {seconds} s | {client} MB | {worker} MB |", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--job":
        print(json.dumps(measure_here(sys.argv[2], sys.argv[3], int(sys.argv[4]))))
    else:
        main(*sys.argv[1:])
