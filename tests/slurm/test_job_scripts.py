"""The scripts in jobs/, submitted unedited to a real SLURM."""

import json
import os
import pty
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from throwaway import note_cores, noted_cores, throwaway_slurm, wait_for

from mpi_jobs import count_rounds, freeze, read_summary, read_theta
from support import (
    ROOT,
    SLOW_DESCENT,
    assert_undisturbed,
    make_problem,
    relative_error,
)
from tutorial import ON_A_LAPTOP, ON_SLURM, SHOWN, follow

pytestmark = pytest.mark.slurm

PACED = (*SLOW_DESCENT, "--delay", "exponential:0.02,0.001")


@pytest.fixture(scope="module")
def slurm():
    # The path of a socket must be short, which those of pytest are not.
    with tempfile.TemporaryDirectory() as folder, throwaway_slurm(Path(folder)) as cluster:
        yield cluster


def test_prepare_then_train_on_51_tasks_with_awkward_names(slurm, submit, tmp_path):
    (X, y), name = make_problem(), "my $(touch ran) 'data'; *"
    np.savez(tmp_path / "raw.npz", X=X, y=y)
    assert slurm.wait(submit("prepare.sbatch", "raw.npz", "--out", name, tasks=2)) == [0]
    job = submit("train.sbatch", name, "--out", f"{name} run", "--tol", 1e-10, tasks=51)
    assert slurm.wait(job) == [0]
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y, rcond=None)[0]
    assert relative_error(read_theta(tmp_path / f"{name} run"), expected) < 1e-8
    assert read_summary(tmp_path / f"{name} run")["workers"] == 50
    assert {path.name for path in tmp_path.iterdir()} == {"raw.npz", "log", name, f"{name} run"}


def test_the_tutorials_job_gives_the_model_that_the_page_shows(slurm, tmp_path):
    follow(ON_A_LAPTOP[:2], tmp_path)
    job = slurm.run("bash", "-ec", ON_SLURM, cwd=tmp_path).split()[-1]
    assert slurm.wait(job) == [0]
    assert read_summary(tmp_path / "runs/slurm")["workers"] == 4
    (shown,) = (line.split()[-1] for line in SHOWN if line.startswith("AIC"))
    assert f"AIC {shown}\n" in (tmp_path / f"slurm-{job}.out").read_text()


@pytest.mark.parametrize(
    ("script", "library", "harm"),
    [
        ("train.sbatch", "openmpi", "suspend"),
        ("train.sbatch", "mpich", "suspend"),
        ("train_ulfm.sbatch", "openmpi", "kill"),
    ],
)
def test_a_job_that_loses_a_worker_completes(
    slurm, submit, regression, tmp_path, brake, script, library, harm
):
    flags = (*PACED, "--max-iter", 100, "--out", "run")
    job = submit(script, regression, *flags, library=library, **brake.env)
    wait_for(lambda: count_rounds(tmp_path / "run") > 3, "the first rounds")
    freeze(slurm, worker := slurm.ranks(job)[2])
    getattr(worker, harm)()
    brake.release()
    assert slurm.wait(job) == [0]
    assert read_summary(tmp_path / "run")["lost_workers"] == [2]
    assert_undisturbed(tmp_path / "run", regression, 100)


def test_the_time_limit_brings_a_checkpoint_and_a_requeue(
    slurm, submit, regression, tmp_path, brake
):
    # SLURM looks at time limits every 30 s, so the run must last longer than that.
    flags = (*PACED, "--max-iter", 200, "--out", "run")
    job = submit("train_requeue.sbatch", regression, *flags, **brake.env)
    wait_for(lambda: count_rounds(tmp_path / "run") > 3, "the first rounds")
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    wait_for(lambda: slurm.show(job, "JobState") == ["PENDING"], "the requeue")
    brake.release()
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    assert slurm.wait(job) == [0] and slurm.show(job, "Restarts") == ["1"]
    log = (tmp_path / "log").read_text()
    assert log.index("stopped by SIGUSR1") < log.index("resuming after iteration")
    assert_undisturbed(tmp_path / "run", regression, 200)


def test_a_death_under_srun_is_covered_by_a_requeue(slurm, submit, regression, tmp_path, brake):
    flags = (*PACED, "--max-iter", 100, "--checkpoint-seconds", 0, "--out", "run")
    job = submit("train_requeue.sbatch", regression, *flags, library="mpich", **brake.env)
    wait_for(lambda: count_rounds(tmp_path / "run") > 3, "the first rounds")
    slurm.ranks(job)[0].kill()
    brake.release()
    assert slurm.wait(job) == [0] and slurm.show(job, "Restarts") == ["1"]
    assert "resuming after iteration" in (tmp_path / "log").read_text()
    assert_undisturbed(tmp_path / "run", regression, 100)


def test_requeues_are_bounded(slurm, submit, regression, tmp_path):
    site = {"WGC_MAX_REQUEUES": "0", "WGC_LAUNCHER": "ulfm"}
    flags = (*PACED, "--max-iter", 10**6, "--out", "run")
    job = submit("train_requeue.sbatch", regression, *flags, **site)
    wait_for(lambda: count_rounds(tmp_path / "run") > 3, "the first rounds")
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    assert slurm.wait(job) == [3] and slurm.show(job, "Restarts") == ["0"]
    assert (tmp_path / "run" / "checkpoint.h5").exists()


def test_a_mistake_is_not_requeued(slurm, submit, tmp_path):
    job = submit("train_requeue.sbatch", "no-such-dataset", "--out", "run")
    assert slurm.wait(job) == [2] and slurm.show(job, "Restarts") == ["0"]


def test_the_array_trains_each_rho(slurm, submit, regression, tmp_path):
    job = submit("rho_array.sbatch", regression, "runs", "--l2", 0.1, tasks=2)
    assert slurm.wait(job) == [0] * 5
    for rho in (1, 2, 4, 10, 20):
        settings = read_summary(tmp_path / "runs" / f"rho-{rho}")["settings"]
        assert (settings["rho"], settings["l2"]) == (rho, 0.1)


def test_the_last_task_of_an_array_finds_the_scripts_from_elsewhere(slurm, regression, tmp_path):
    sbatch = ("sbatch", "--parsable", "-n", 2, "--array=1,2%1", ROOT / "jobs/rho_array.sbatch")
    job = slurm.run(*sbatch, regression, "runs", "--l2", 0.1, cwd=tmp_path)
    assert slurm.wait(job) == [0, 0]
    assert read_summary(tmp_path / "runs/rho-2")["settings"]["rho"] == 2


@pytest.mark.parametrize(
    "script", ["prepare", "train", "train_nodes", "train_requeue", "rho_array"]
)
def test_cpus_per_task_reach_srun(slurm, submit, regression, tmp_path, script):
    """A step that is told takes just those CPUs, and one that is not takes the whole node."""
    np.savetxt(tmp_path / "raw.csv", np.column_stack(make_problem()), delimiter=",")
    arguments = {"prepare": ("raw.csv", "--target", 9, "--out"), "rho_array": (regression,)}
    words = *arguments.get(script, (regression, "--out")), "made"
    options = ("--exclusive", "--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=3", "--array=1")
    job = submit(f"{script}.sbatch", *words, tasks=2, options=options, **note_cores(tmp_path))
    assert slurm.wait(job) == [0] and noted_cores(tmp_path) == [6, 6]


def test_the_wrong_pmi_is_named_with_its_cure(slurm, submit, regression, tmp_path):
    job = submit("train.sbatch", regression, "--out", "run", library="mpich", WGC_SRUN_MPI="none")
    assert slurm.wait(job) != [0]
    assert (tmp_path / "log").read_text().count("srun --mpi=pmi2") == 1
    assert not (tmp_path / "run").exists()


def test_a_benchmark_runs_in_an_allocation(slurm, submit, tmp_path):
    job = submit("benchmark.sbatch", "overhead", "--quick", tasks=8)
    assert slurm.wait(job) == [0]
    results = json.loads((tmp_path / f"results-{job}" / "overhead.json").read_text())
    assert results["tables"]["rounds"]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_few_ranks_with_several_cores_each(slurm, submit, tmp_path, cores):
    X, y = make_problem()
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    options = ("--nodes=1", "--ntasks-per-node=2", f"--cpus-per-task={cores}")
    flags = ("X.npy", "--labels", "y.npy", "--out", "run")
    assert slurm.wait(submit("train_nodes.sbatch", *flags, tasks=2, options=options)) == [0]
    summary = read_summary(tmp_path / "run")
    assert summary["converged"]
    assert summary["settings"]["threads"] == min(cores, len(os.sched_getaffinity(0)))


def test_a_job_that_is_given_no_variables(slurm, submit, regression, tmp_path):
    job = submit("train.sbatch", regression, "--out", "run", options=["--export=NONE"])
    assert slurm.wait(job) == [0] and read_summary(tmp_path / "run")["workers"] == 3


@pytest.mark.parametrize("plugin", ["none", "pmix", "pmi2"])
def test_one_process_in_an_interactive_shell_trains_alone(slurm, regression, tmp_path, plugin):
    keyboard, terminal = pty.openpty()
    command = ["srun", f"--mpi={plugin}", "-n", "4", "--pty", "bash", "--norc"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen(command, env=slurm.env, cwd=tmp_path, **streams) as shell:
        try:
            typed = f"{sys.executable} -m wgc_mpi.train {regression} --out run >log 2>&1; exit\n"
            os.write(keyboard, typed.encode())
            shell.wait(60)
        finally:
            shell.kill()
    assert read_summary(tmp_path / "run")["workers"] == 1
