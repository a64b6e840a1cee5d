"""The cases of `training/test_local_rows.py`. Under mpirun, each rank stores its outcomes."""

import os
import pickle
import signal
import sys
from functools import cache

import numpy as np

import wgc_mpi
from wgc_mpi import Settings

ROWS = 900
UNEVEN = (100, 0, 797, 3)  # each rank's rows


@cache
def arrays():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, 6)) * (rng.random((ROWS, 6)) < 0.7)
    z = X @ rng.normal(0, 0.4, 6)
    return X, z, np.where(z + rng.logistic(size=ROWS) > 0, 1, -1), rng.uniform(0.5, 2, ROWS)


def dense():
    X, _, y, _ = arrays()
    return {"X": X, "y": y}


def sparse():
    import scipy.sparse

    X, z, y, weights = arrays()
    return {"X": scipy.sparse.csr_array(X), "y": y, "weights": weights, "offset": z / 3}


def wide():
    """Its gradients are large messages, which the workers add among themselves."""
    import scipy.sparse

    X, _, y, _ = arrays()
    rare = scipy.sparse.eye_array(ROWS, 300_000, format="csr")
    return {"X": scipy.sparse.hstack([scipy.sparse.csr_array(X), rare], format="csr"), "y": y}


def counts():
    X, z, _, exposure = arrays()
    y = np.random.default_rng(1).poisson(exposure * np.exp(z))
    idle = (y == 0) & (np.arange(ROWS) % 7 == 0)  # rows that are left out
    return {"X": np.asfortranarray(X, np.float32), "y": y, "exposure": exposure * ~idle}


def words():
    X, z, _, _ = arrays()
    return {"X": X, "y": np.array(["low", "mid", "top"])[np.digitize(z + X[::-1, 0], [-1, 1])]}


def frame():
    """The last three rows alone would be read in another way than all rows are."""
    import pandas as pd

    (X, _, y, weights), rng = arrays(), np.random.default_rng(2)
    table = pd.DataFrame({"a": X[:, 0], "w": weights, "id": np.arange(ROWS), "sold": y})
    table["town"] = [*rng.choice(["Ulm", "Bonn", "Kiel"], ROWS - 3), None, None, None]
    table["size"] = [*rng.choice(["S", "M", "1.5", "XL"], ROWS - 3), "1.5", "1.5", "2.5"]
    table["day"] = [f"{1 + row % 28:02}/03/2020" for row in range(ROWS - 3)] + ["01/02/2020"] * 3
    table.loc[5, "a"] = np.nan
    return {"X": table, "y": "sold", "weights": "w", "drop": ["id"], "missing": "mean"}


def panel():
    import pandas as pd

    (X, z, _, _), rows = arrays(), np.arange(ROWS)
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "firm": rows // 40, "pay": z})
    return {"X": table, "y": "pay", "absorb": ["firm"], "cluster": rows % 17}


TIGHT = {"tol": 1e-11, "l2": 1e-3, "stragglers": 1}
SAMPLED = {"rho": 2, "partitions": 8}
FITS = {
    "reed-solomon": (dense, UNEVEN, {}),
    "all on rank 0": (dense, (ROWS, 0, 0, 0), {"code": "binary"}),
    "none on rank 0": (dense, (0, 300, 300, 300), {"code": "uncoded"}),
    "sparse": (sparse, UNEVEN, {"code": "staggered", "stragglers": 2}),
    "wide": (wide, UNEVEN, {"optimizer": "gd", "step": 1.0, "max_iter": 3}),
    "errors": (counts, UNEVEN, {"loss": "poisson", "l2": 0, "standard_errors": "robust"}),
    "search": (words, UNEVEN, {"code": "staggered", "l2": [1, 1e-3], "folds": 3}),
    "frame": (frame, UNEVEN, {"code": "staggered"}),
    "panel": (panel, UNEVEN, {"l2": 0, "standard_errors": "cluster"}),
    "rho": (dense, UNEVEN, {"rho": 2, "partitions": 6}),
    "rho, sparse": (sparse, (0, 1, 499, 400), {"rho": 3, "partitions": 6, "code": "staggered"}),
    "rho, counts": (counts, UNEVEN, {"loss": "poisson", "rho": 2, "partitions": 6}),
    "rho, frame": (frame, UNEVEN, {"rho": 2, "partitions": 6}),
    "ignore": (dense, UNEVEN, {"code": "ignore", "stragglers": 0, "max_iter": 8}),
    "expander": (dense, UNEVEN, {"code": "expander", "stragglers": 0, "max_iter": 8}),
}

# What rank 2 passes in place of its own arguments, and the words of the error.
REFUSALS = {
    "width": (dense, lambda a: {"X": a["X"][:, 1:]}, "rank 2 has a dense array of 5 features"),
    "dtype": (dense, lambda a: {"X": a["X"].astype("f4")}, "rank 2 has features of float32"),
    "form": (sparse, lambda a: {"X": a["X"].toarray()}, "rank 2 has a dense array"),
    "length": (dense, lambda a: {"y": a["y"][1:]}, "rank 2: X has 797 rows, but y has 796"),
    "no y": (dense, lambda a: {"y": None}, "rank 2: X has rows, but y is None"),
    "no X": (dense, lambda a: {"X": None}, "rank 2: X has no rows, but y has values"),
    "nonsense": (dense, lambda a: {"X": "nonsense"}, "rank 2: "),
    "NaN": (dense, lambda a: {"y": a["y"] * np.nan}, "rank 2: X, row 1: the target is missing"),
    "infinity": (dense, lambda a: {"X": a["X"] + np.inf}, "rank 2: X, row 1"),
    "labels": (dense, lambda a: {"y": a["y"].astype(str)}, "rank 2 has words as labels"),
    "weights": (sparse, lambda a: {"weights": None}, "rank 2 has the side columns ['offset']"),
    "keyword": (dense, lambda a: {"colour": 1}, "rank 2: there is no keyword 'colour'"),
    "settings": (dense, lambda a: {"settings": 1}, "rank 2: fit_arrays takes X, y and a Settings"),
    "missing": (dense, lambda a: {"missing": "zero"}, "rank 2 has missing='zero'"),
    "not local": (dense, lambda a: {"local": False}, "rank 2: local=True must be passed on every"),
    "columns": (frame, lambda a: {"X": a["X"].assign(b=1)}, "rank 2 has the columns 'b'"),
    "kind": (frame, lambda a: {"X": a["X"].assign(town=1)}, "rank 2 has a number in column 'town'"),
    "cell": (frame, lambda a: {"X": a["X"].replace("03/03/2020", "?!")}, "rank 2: X, row"),
}


def own_part(arguments, sizes, rank):
    """Return a rank's arguments. One without rows passes None, or on rank 1 empty arrays."""
    rows = slice(sum(sizes[:rank]), sum(sizes[: rank + 1]))
    own = {k: v[rows] if hasattr(v, "shape") else v for k, v in arguments.items()}
    return own if sizes[rank] or rank == 1 else {"X": None, "y": None}


def outcome(comm, arguments):
    try:
        return wgc_mpi.fit_arrays(**{"comm": comm, "local": True} | arguments)
    except wgc_mpi.WgcError as error:
        return error


def calm(comm):
    from wgc_mpi.engine.transports.mpi import courier

    courier.MESSAGE_BYTES = 1000  # so that arrays travel in parts, as those of gigabytes do
    found = {"nothing": outcome(comm, {"X": None, "y": None})}
    own = own_part(dense(), (0, 300, 300, 300), comm.rank)
    found["rank 0 alone"] = outcome(comm, own | ({} if comm.rank else {"missing": "zero"}))
    for name, (make, change, _) in REFUSALS.items():
        own = own_part(make(), UNEVEN, comm.rank)
        found[name] = outcome(comm, own | (change(own) if comm.rank == 2 else {}))
    for name, (make, sizes, settings) in FITS.items():
        own = own_part(make(), sizes, comm.rank)
        found[name] = outcome(comm, own | {"settings": Settings(**TIGHT | settings)})
    return found


def harmed(comm, harm, moment, code, victims):
    """Kill or freeze ranks: as they open their rows, as they send them, or between sums."""
    from wgc_mpi.engine.server import Server
    from wgc_mpi.engine.transports.mpi.courier import Courier
    from wgc_mpi.readers.memory import OwnArrays

    pids, victims = comm.allgather(os.getpid()), [int(rank) for rank in victims.split(",")]
    number = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}[harm]
    owner, name = {"open": (OwnArrays, "open"), "send": (Courier, "exchange")}.get(
        moment, (Server, "sum")
    )

    go_on = getattr(owner, name)

    def harming(*arguments, **more):
        if comm.rank in victims:
            os.kill(os.getpid(), number)
        elif owner is Server and victims:
            os.kill(pids[victims.pop(0)], number)
        return go_on(*arguments, **more)

    setattr(owner, name, harming)
    sampled = SAMPLED if moment == "sampled" else {}
    settings = Settings(**TIGHT | sampled, code=code, optimizer="lbfgs", worker_timeout=5)
    sizes = (0, 0, 300, 300, 300) if moment == "send" else (100, 200, 200, 200, 200)
    return outcome(comm, own_part(dense(), sizes, comm.rank) | {"settings": settings})


if __name__ == "__main__":
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    result = harmed(world, *sys.argv[1:]) if sys.argv[1:] else calm(world)
    with open(f"{world.rank}.part", "wb") as file:
        pickle.dump(result, file)
    os.rename(f"{world.rank}.part", f"{world.rank}.pickle")
