"""What the installed extensions need of LLVM's OpenMP runtime."""

import re
import subprocess
from pathlib import Path

import wienerwalk as ww

# Entry points of libomp 11.1, which macOS wheels bundle. Add one only if that version has it.
BUNDLED = re.compile(
    r"__kmpc_(barrier|flush|fork_call|global_thread_num|push_num_threads|for_static_fini"
    r"|(end_)?(critical|serialized_parallel|reduce|reduce_nowait)"
    r"|(dispatch_init|dispatch_next|for_static_init)_[48]u?)"
    r"|omp_get_(max_threads|num_threads|thread_num)"
)


def missing_from_the_bundled_runtime():
    """Pairs of an extension and a symbol. Needs `nm`."""
    extensions = sorted(Path(ww.__file__).parent.rglob("*.so"))
    assert extensions
    return [
        (extension.name, symbol)
        for extension in extensions
        for symbol in re.findall(
            r"\b_?(__kmpc_\w+|omp_\w+)", subprocess.check_output(["nm", "-u", extension], text=True)
        )
        if not BUNDLED.fullmatch(symbol)
    ]
