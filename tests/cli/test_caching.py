"""The command's store of compiled code recovers from a kill in the middle of a write."""

import os
import subprocess
import sys

PROGRAM = """
import sys, jax, numpy as np
from nlmacro.cli.caching import keep_compiled_code
keep_compiled_code()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
def work(x):
    return x + 1
jax.jit(work)(np.ones(int(sys.argv[1])))
"""


def test_half_written_entries_are_replaced_and_block_no_others(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")

    def run(size):
        settings = os.environ | {"NLMACRO_CACHE": str(tmp_path)}
        command = [sys.executable, "-c", PROGRAM, str(size)]
        assert (
            "Warning"
            not in subprocess.run(
                command, env=settings, capture_output=True, text=True, check=True
            ).stderr
        )
        return {entry: entry.stat().st_size for entry in tmp_path.glob("compiled/jit_work*-cache")}

    (entry,) = run(1)
    entry.write_bytes(entry.read_bytes()[:100])
    (tmp_path / "compiled" / "jit_other-0-cache").write_bytes(b"without a time of use")
    assert run(1)[entry] > 100
    assert len(run(2)) == 2
