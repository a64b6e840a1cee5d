"""Builds the native kernel. Everything else is declared in pyproject.toml."""

from glob import glob
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

# These files only add speed, and some compilers fail on their instructions.
OPTIONAL = ("avx2", "avx512", "bfloat")
# The kernel's exp and log rely on IEEE rounding, and its checks on NaN. These flags follow the
# site's own, and so undo -Ofast, -ffast-math and the like, which Intel's compilers assume.
STRICT = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations"]


class BuildKernel(build_ext):
    """This command builds the kernel without any optional file that does not compile."""

    def build_extensions(self) -> None:
        """Compile the optional files first, and tell the others which of them are missing."""
        compile_all = self.compiler.compile

        def compile_what_works(sources: list[str], macros: list, **options: Any) -> list[str]:
            objects, missing = [], []
            optional = [source for source in sources if Path(source).stem in OPTIONAL]
            for source in optional:
                try:
                    objects += compile_all([source], macros=macros, **options)
                except CompileError:
                    self.warn(f"{source} does not compile, so the kernel is built without it")
                    missing.append((f"WITHOUT_{Path(source).stem.upper()}", None))
            needed = [source for source in sources if source not in optional]
            return objects + compile_all(needed, macros=macros + missing, **options)

        self.compiler.compile = compile_what_works
        super().build_extensions()


kernel = Extension(
    "wgc_mpi.native._native",
    sources=sorted(glob("wgc_mpi/native/csrc/*.c")),
    depends=sorted(glob("wgc_mpi/native/csrc/*.h")),
    # No -march: the instruction set is picked at run time, as login and compute nodes differ.
    extra_compile_args=[
        *STRICT,
        "-g0",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-Wno-psabi",
        "-fno-strict-aliasing",
        "-pthread",
    ],
    extra_link_args=[*STRICT, "-pthread"],
    libraries=["m"],
    # Without a compiler the install goes on, and training says that it uses the NumPy twin.
    optional=True,
)

setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
