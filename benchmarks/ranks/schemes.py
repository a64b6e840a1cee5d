"""The same gradient descent by each scheme and by a plain Allreduce, under the same delays."""

import time

import numpy as np

from wgc_mpi import Settings, fit
from wgc_mpi.engine.backoff import pause
from wgc_mpi.engine.delays import Delays
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.kernel import bind_kernel
from wgc_mpi.rows import Batch

L2, STEP = 1e-3, 8.0
SCHEMES = (
    "allreduce",
    "uncoded",
    "ignore",
    "reed-solomon",
    "reed-solomon earliest",
    "binary",
    "binary earliest",
    "staggered",
)
_FEWEST_ROUNDS = 15


def allreduce_descent(comm, folder, delays, rounds):
    """Each rank runs our kernel on its rows, and all meet in every round."""
    everything = [np.load(folder / name, mmap_mode="r") for name in ("X.npy", "y.npy")]
    X, y = (np.array(np.array_split(array, comm.size)[comm.rank]) for array in everything)
    theta, ends, objectives = np.zeros(X.shape[1] + 1), [], []
    kernel, local = bind_kernel([Batch(X, y)], FAMILIES["logistic"]()), np.empty(len(theta) + 1)
    for number in range(1, rounds + 2):
        if sleep := delays.seconds(comm.rank + 1, number):
            time.sleep(sleep)
        coef = theta[:-1]
        kernel(theta, local)
        total = np.empty_like(local)
        comm.Allreduce(local, total)
        total /= len(everything[1])
        objectives.append(total[-1] + L2 / 2 * coef @ coef)
        last, theta = theta, theta - STEP * (total[:-1] + L2 * np.append(coef, 0))
        ends.append(time.perf_counter())
    rows = len(everything[1])
    return {"seconds": np.diff(ends), "objectives": objectives, "rows": rows, "theta": last}


def meet(world):
    """A barrier that leaves the cores to those who still work."""
    arrival, started = world.Ibarrier(), time.monotonic()
    while not arrival.Test():
        pause(time.monotonic() - started)


def descend(world, workers, folder, scheme, stragglers, sleeps, rounds):
    """Rank 0 gets the seconds and objectives of the rounds, the rows a round and the model."""
    meet(world)
    if scheme == "allreduce":
        slow = sleeps.get("slow_workers", 0), sleeps.get("slow_seconds", 0)
        delays = Delays.choose(world.size - 1, *slow, sleeps.get("delay"), seed=0)
        outcome = allreduce_descent(workers, folder, delays, rounds) if world.rank else None
        meet(world)
        return world.bcast(outcome, root=1)
    code, _, decode = scheme.partition(" ")
    scheme = {"code": code, "decode": decode or "first-f", "stragglers": stragglers}
    settings = Settings(l2=L2, step=STEP, tol=0, max_iter=rounds, **scheme, **sleeps)
    model = fit(folder / "set", settings, comm=world, out=folder / "run", overwrite=True)
    if world.rank:
        return None
    from benchmarks.runs import iteration_seconds, logged

    return {
        "seconds": iteration_seconds(folder / "run"),
        "objectives": logged(folder / "run", "objective"),
        "rows": model.summary["rows_processed"] / model.summary["rounds"],
        "theta": np.append(model.coef, model.intercept),
    }


def main(world, folder, stragglers, rounds, turns):
    workers, runs = world.Split(world.rank > 0), []

    def play(scenario, sleeps, schemes, count):
        for scheme in schemes:
            outcome = descend(world, workers, folder, scheme, stragglers, sleeps, count)
            if world.rank == 0:
                plain = {name: np.asarray(value).tolist() for name, value in outcome.items()}
                runs.append({"scenario": scenario, "scheme": scheme} | plain)

    def normal_round(scheme):
        calm = [run for run in runs if (run["scenario"], run["scheme"]) == ("none", scheme)]
        return world.bcast(np.median([run["seconds"] for run in calm]) if calm else None)

    # In turns, as this machine's speed drifts. Schemes that wait out every sleep play once.
    for turn in range(turns):
        play("none", {}, SCHEMES, rounds)
        if turn == 0:
            coded, uncoded = normal_round("reed-solomon"), normal_round("uncoded")
        for scenario, normal in (("long sleeps", coded), ("short sleeps", uncoded)):
            sleeps = {"slow_workers": stragglers, "slow_seconds": 20 * normal}
            play(scenario, sleeps, SCHEMES[:2] if turn == 0 else (), min(rounds, _FEWEST_ROUNDS))
            play(scenario, sleeps, SCHEMES[2:], rounds)
    for _ in range(2 * turns):  # these two differ by less than the drift
        play("none", {}, ("staggered", "uncoded"), rounds)
    play("pareto", {"delay": f"pareto:{uncoded},1.2"}, SCHEMES, rounds)  # its delays are seeded
    return runs
