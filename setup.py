"""Build the Cython engine. Everything declarative is in pyproject.toml.

WIENERWALK_OPENMP=0 builds without threads, and =1 fails unless OpenMP works.
WIENERWALK_DEBUG=1 turns on bounds checks, and =sanitize adds AddressSanitizer and UBSan.
"""

import os
import platform
import sys
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CORE = Path("src/wienerwalk/_core")
DEBUG = os.environ.get("WIENERWALK_DEBUG", "")
OPENMP = os.environ.get("WIENERWALK_OPENMP", "")
# Builds with different settings must not reuse each other's files.
COMPILER = Path(os.environ.get("CC", "cc").split(" ")[0]).stem
FLAVOUR = "-".join(filter(None, [COMPILER, DEBUG, OPENMP]))
STABLE_ABI = platform.python_implementation() == "CPython" and not sysconfig.get_config_var(
    "Py_GIL_DISABLED"
)

# Only these files get instruction-set flags, and they run only if the processor has them.
SIMD_FLAGS = {
    "baseline": {"unix": [], "msvc": []},
    "avx2": {"unix": ["-mavx2", "-mfma"], "msvc": ["/arch:AVX2"]},
    "avx512": {"unix": ["-mavx512f", "-mfma"], "msvc": ["/arch:AVX512"]},
}
OPENMP_PROGRAM = """
#include <omp.h>
#ifndef _OPENMP
#error no OpenMP
#endif
int main(void) { return omp_get_max_threads() < 1; }
"""


class BuildEngine(build_ext):
    def accepts(self, program: str, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                self.compiler.link_shared_object(
                    objects, str(Path(folder, "probe.out")), extra_postargs=link_flags
                )
            except (CompileError, LinkError):
                return False
        return True

    def openmp_flags(self, msvc: bool) -> tuple[list[str], list[str]]:
        if OPENMP == "0":
            return [], []
        candidates = [(["/openmp"], [])] if msvc else [(["-fopenmp"], ["-fopenmp"])]
        if sys.platform == "darwin":  # Apple's Clang has the pragmas but not the runtime
            candidates.append((["-Xpreprocessor", "-fopenmp"], ["-lomp"]))
        for flags in candidates:
            if self.accepts(OPENMP_PROGRAM, *flags):
                return flags
        if OPENMP == "1":
            raise CompileError("WIENERWALK_OPENMP=1, but the compiler cannot build with OpenMP.")
        self.warn("OpenMP was not found, so wienerwalk will run on one thread.")
        return [], []

    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        # Neither -fno flag changes a result. They let loops with sqrt or comparisons vectorise.
        flags = [] if msvc else ["-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"]
        compile_flags, link_flags = self.openmp_flags(msvc)
        if DEBUG == "sanitize":
            sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
            flags, link_flags = [*flags, *sanitizers], [*link_flags, *sanitizers]
        if not DEBUG and not msvc:
            flags.append("-g0")
        for extension in self.extensions:
            extension.extra_compile_args += flags + compile_flags
            extension.extra_link_args += link_flags
            if extension.name.endswith(".vector"):
                extension.extra_objects += self.compile_primitives(msvc, flags)
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def compile_primitives(self, msvc: bool, flags: list[str]) -> list[str]:
        objects = []
        for name, choices in SIMD_FLAGS.items():
            wanted = choices["msvc" if msvc else "unix"]
            if wanted and not self.accepts("#include <immintrin.h>\nint x;", wanted, []):
                wanted = []  # the file then compiles to an empty table
            objects += self.compiler.compile(
                [str(CORE / f"simd_{name}.c")],
                self.build_temp,
                # Formulas must round as NumPy's do, so only the source may fuse a multiply-add.
                extra_postargs=flags + wanted + ([] if msvc else ["-O3", "-ffp-contract=off"]),
            )
        return objects


def extension(name: str, source: Path) -> Extension:
    return Extension(
        f"wienerwalk._core.{name}",
        [source.as_posix()],
        include_dirs=[str(CORE), "src/wienerwalk/include"],
        depends=[path.as_posix() for path in CORE.glob("simd*")] if name == "vector" else [],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        py_limited_api=STABLE_ABI,
    )


setup(
    ext_modules=cythonize(
        [extension(path.stem, path) for path in sorted(CORE.glob("*.pyx"))]
        + [extension("shared", CORE / "shared.c")],
        shared_utility_qualified_name="wienerwalk._core.shared",  # one copy of the memoryview code
        build_dir=f"build/{FLAVOUR}/c",
        include_path=["src"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": bool(DEBUG),
            "initializedcheck": bool(DEBUG),
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": BuildEngine},
    options={
        "build": {"build_base": f"build/{FLAVOUR}"},
        "bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {},
    },
)
