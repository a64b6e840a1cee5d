"""The package as pip builds it, used from outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from mpi_jobs import TRAIN, read_summary, run_job
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("compiler", "kernel"), [("cc", "native"), ("no-such-compiler", "numpy")])
def test_an_installed_copy_trains_with_or_without_a_compiler(tmp_path, compiler, kernel):
    source, site = tmp_path / "source", tmp_path / "site"
    unbuilt = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "wgc_mpi", source / "wgc_mpi", ignore=unbuilt)
    for name in ("setup.py", "pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, source)
    install = [
        "install",
        "--quiet",
        "--no-deps",
        "--no-compile",
        "--no-build-isolation",
        "--target",
        site,
        source,
    ]
    # Optimizing would take most of the time, and every other test runs an optimized kernel.
    (wrapper := tmp_path / "compile").write_text(f'#!/bin/sh\nexec {compiler} "$@" -O0\n')
    wrapper.chmod(0o755)
    environment = os.environ | {"CC": str(wrapper) if shutil.which(compiler) else compiler}
    subprocess.run(
        [sys.executable, "-m", "pip", *install], env=environment, timeout=240, check=True
    )

    # -S keeps the editable install of the checkout from supplying what this copy lacks.
    path = os.pathsep.join([str(site), *(entry for entry in sys.path if "-packages" in entry)])
    job = run_job(
        2, "-S", *TRAIN, "--out", "run", env={"PYTHONPATH": path}, cwd=tmp_path, check=True
    )
    summary = read_summary(tmp_path / "run")
    assert summary["converged"] and summary["kernel"] == kernel
    assert ("native kernel is not built" in job.output) == (kernel == "numpy")
