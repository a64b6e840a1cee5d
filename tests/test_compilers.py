"""The kernel under the compilers and flags of other sites."""

import os
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest

from mpi_jobs import TRAIN, read_summary, read_theta, run_job
from support import ROOT, make_problem, relative_error

LIBRARY = f"wgc_mpi/native/_native{sysconfig.get_config_var('EXT_SUFFIX')}"
# It fails on the files for AVX, which also spares the tests most of the compiler's time.
COMPILER = """#!/bin/sh
case "$*" in *avx*.c*|*bfloat.c*) kill -SEGV $$ ;; esac
exec cc {before} "$@" {after}
"""
REPORT = """
import sys
from wgc_mpi import native
print(native.INSTRUCTION_SETS, native.kernel_problem(), sys.float_info.min / 2 > 0)
"""


@pytest.fixture
def copy(tmp_path):
    unbuilt = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "wgc_mpi", tmp_path / "wgc_mpi", ignore=unbuilt)
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def build(copy, before="", after="", **flags):
    (compiler := copy / "compile").write_text(COMPILER.format(before=before, after=after))
    compiler.chmod(0o755)
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    environment = os.environ | {"CC": str(compiler), **flags}
    subprocess.run(command, cwd=copy, env=environment, timeout=240, check=True)


def run_in(copy, *arguments):
    """-S keeps an editable install of the checkout from supplying what the copy lacks."""
    path = os.pathsep.join([str(copy), *(entry for entry in sys.path if "-packages" in entry)])
    return run_job(None, "-S", *arguments, env={"PYTHONPATH": path}, cwd=copy, check=True).output


def train_in(copy):
    """The output and the kernel of a logistic fit, whose gradient must vanish."""
    X, y = make_problem("logistic")
    np.savez(copy / "data.npz", X=X, y=y)
    output = run_in(copy, *TRAIN, "data.npz", "--tol", 1e-10, "--out", "run")
    X = np.column_stack([X, np.ones(len(y))])
    assert relative_error(X.T @ (1 / (1 + np.exp(-X @ read_theta(copy / "run")))), X.T @ y) < 1e-8
    return output, read_summary(copy / "run")["kernel"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "site",
    [
        pytest.param({"before": "-ffast-math"}, id="a compiler that is fast by default"),
        pytest.param({"CFLAGS": "-Ofast -funsafe-math-optimizations"}, id="CFLAGS"),
        pytest.param({"LDFLAGS": "-ffast-math -l:crtfastmath.o"}, id="LDFLAGS"),
    ],
)
def test_fast_math_and_crashes_on_optional_files_leave_an_exact_kernel(copy, site):
    build(copy, **site)
    assert run_in(copy, "-c", REPORT).strip() == "('baseline',) None True"
    output, kernel = train_in(copy)
    assert kernel == "native" and "warning" not in output


@pytest.mark.slow
def test_a_kernel_that_computes_wrongly_is_not_used(copy):
    build(copy, after="-ffast-math")
    output, kernel = train_in(copy)
    assert kernel == "numpy" and "the native kernel computes" in output
    assert run_in(copy, "-c", REPORT).endswith(" True\n")


def test_a_kernel_that_does_not_load_says_why(copy):
    (copy / LIBRARY).write_bytes(b"no library" * 100)
    output, kernel = train_in(copy)
    assert kernel == "numpy" and f"does not load: {copy / LIBRARY}" in output


def test_so_does_one_that_is_left_from_other_sources(copy):
    (copy / "wgc_mpi/native/_native.py").write_text("def bind(other, arguments): ...")
    output, kernel = train_in(copy)
    assert kernel == "numpy" and "the native kernel was built from other sources" in output


@pytest.mark.mpi
def test_so_does_one_that_fails_on_a_worker_alone(tmp_path):
    script = """
import sys
from wgc_mpi.engine.launcher import find_launch
class LacksALibrary:
    def find_spec(name, *_):
        if name.endswith("._native") and find_launch().rank:
            raise ImportError("libimf.so: cannot open shared object file")
sys.meta_path.insert(0, LacksALibrary)
from wgc_mpi import train
sys.exit(train.main())
"""
    job = run_job(2, "-c", script, "--out", tmp_path / "run", check=True)
    assert "NumPy kernel, as the native kernel does not load: libimf.so" in job.output
    assert read_summary(tmp_path / "run")["kernel"] == "numpy"
