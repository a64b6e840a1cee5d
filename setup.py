"""Builds the native kernel. Everything else is declared in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "wgc_mpi.native._native",
    sources=sorted(glob("wgc_mpi/native/csrc/*.c")),
    depends=sorted(glob("wgc_mpi/native/csrc/*.h")),
    # No -march: the instruction set is picked at run time, as login and compute nodes differ.
    extra_compile_args=[
        "-O3",
        "-g0",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-Wno-psabi",
        "-fno-strict-aliasing",
        "-pthread",
    ],
    extra_link_args=["-pthread"],
    libraries=["m"],
    # Without a compiler the install goes on, and training says that it uses the NumPy twin.
    optional=True,
)

setup(ext_modules=[kernel])
