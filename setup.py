"""Builds the native kernel. Everything else is declared in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "wgc_mpi.model._native",
    sources=sorted(glob("wgc_mpi/model/csrc/*.c")),
    depends=sorted(glob("wgc_mpi/model/csrc/*.h")),
    # No -march: the instruction set is picked at run time, as login and compute nodes differ.
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-Wno-psabi"],
    libraries=["m"],
    # Without a compiler the install goes on, and training says that it uses the NumPy twin.
    optional=True,
)

setup(ext_modules=[kernel])
