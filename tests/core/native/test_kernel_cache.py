import os
import shutil
import subprocess
import sys
from pathlib import Path

from shiftwatch.core.native import arrays

CALLER = """
from shiftwatch.core.native.arrays import kernel
from shiftwatch.core.callee import ANSWER

@kernel
def answer():
    return ANSWER
"""


def test_a_change_to_any_file_of_the_core_is_compiled_anew_and_no_change_is_not():
    core = Path("shiftwatch/core")
    shutil.copytree(Path(arrays.__file__).parents[1], core, ignore=shutil.ignore_patterns("__pycache__"))
    Path("shiftwatch/__init__.py").touch()
    (core / "caller.py").write_text(CALLER)
    program = "from shiftwatch.core.caller import answer; print(answer(), len(answer.compiled.stats.cache_hits))"
    said = []
    for value in (1, 1, 22):
        (core / "callee.py").write_text(f"ANSWER = {value}")
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        said.append(subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip())
    assert said == ["1 0", "1 1", "22 0"]
