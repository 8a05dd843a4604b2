"""Run on each built wheel: it must have threads, and get known answers on every vector path."""

import os
import subprocess
import sys
from importlib.metadata import files
from pathlib import Path

from openmp_symbols import missing_from_the_bundled_runtime

import wienerwalk as ww
from wienerwalk._core import vector

ww.show_config()
assert vector.OPENMP, "the wheel was built without OpenMP"
assert Path(ww.get_include(), "wienerwalk.h").exists()
shipped = [file.name for file in files("wienerwalk")]
for runtime, maker in {"libgomp": "GCC", "libomp": "LLVM", "vcomp": "MSVC"}.items():
    if any(name.lower().startswith(runtime) for name in shipped):
        assert f"LICENSE-OPENMP-{maker}" in shipped, f"{runtime} is bundled without its licence"
if sys.platform == "darwin":
    assert not (missing := missing_from_the_bundled_runtime()), f"libomp lacks {missing}"

stock, put = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40)
serial, threaded = (
    ww.optimal_stopping(stock, put, ww.Skeleton(1, level=3), rng=0, n_threads=n) for n in (1, 3)
)
assert serial == threaded
assert abs(serial.lower.value - 4.48216) < 0.002
if sys.platform == "linux":
    before = len(os.listdir("/proc/self/task"))
    ww.price(stock, put, 1.0, n_threads=8)
    assert len(os.listdir("/proc/self/task")) > before, "no threads were started"

if "WIENERWALK_SIMD" not in os.environ:
    for path in vector.AVAILABLE[:-1]:
        subprocess.run(
            [sys.executable, __file__], env=os.environ | {"WIENERWALK_SIMD": path}, check=True
        )
