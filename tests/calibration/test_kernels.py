"""How the kernels are compiled and cached, seen from fresh processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import testbed

PROGRAM = """
import numpy as np
from testbed.calibration import kernels
from testbed.calibration.txpath import TxPath
from testbed.dsp.predistorter import Predistorter

path = TxPath(np.array([[2j]]), [Predistorter.unit(1.0)])
x = np.full((1, 40), 0.25, np.complex64)
assert (path.run(x) == 0.5j).all()
x.flags.writeable = False
assert (path.stream(int16=True)(x[:, ::2]) == [0, 16384]).all()
used, unused = kernels.memoryless.compiled, kernels.memory.compiled
print(len(used.signatures), len(unused.signatures), len(used.stats.cache_hits))
"""


def compiled_unused_and_cached(folder, program=PROGRAM, **environment):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env={**inherited, **{name: str(value) for name, value in environment.items()}},
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return [int(word) for word in done.stdout.split()]


def test_a_memoryless_path_compiles_one_kernel_once(tmp_path):
    assert compiled_unused_and_cached(tmp_path, NUMBA_CACHE_DIR=tmp_path) == [1, 0, 0]
    assert compiled_unused_and_cached(tmp_path, NUMBA_CACHE_DIR=tmp_path) == [1, 0, 1]


def test_warming_up_leaves_nothing_to_compile():
    program = """
from testbed.calibration import coupled, kernels
from testbed.node.warmup import warm_up_all
warm_up_all()
everything = [k for m in (kernels, coupled) for k in vars(m).values() if type(k) is kernels.Kernel]
print(*(len(kernel.compiled.signatures) for kernel in everything))
"""
    root = Path(testbed.__file__).parents[1]
    assert compiled_unused_and_cached(root, program) == [1, 1, 1, 1]


def test_it_runs_with_nowhere_to_cache_on_a_baseline_processor(tmp_path):
    package = tmp_path / "testbed"
    shutil.copytree(
        Path(testbed.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = package / "calibration" / "__pycache__"
    blocked.touch()  # a file in the folder's place stops root too, unlike permissions
    assert compiled_unused_and_cached(
        tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CPU_NAME="generic"
    ) == [1, 0, 0]
    assert not list(tmp_path.rglob("*.nbi"))


def test_it_runs_when_the_cache_cannot_be_saved(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert compiled_unused_and_cached(
        tmp_path, full + PROGRAM, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE=1
    ) == [1, 0, 0]
    assert not list(tmp_path.rglob("*.nbc"))
