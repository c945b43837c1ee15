import os
import platform
import subprocess
import sys

import pytest

from catehal.blocks import allocator

SCRIPT = """
import resource, runpy, sys

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytearray(b"x") * 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with runpy.run_path(sys.argv[1])["memory_reused"]():
    within = faults()
print(within, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc has these thresholds.")
def test_a_worker_reuses_its_pages_and_then_goes_back_to_its_own_setting():
    command = [sys.executable, "-c", SCRIPT, allocator.__file__]
    printed = subprocess.check_output(command, env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"})
    within, after = map(int, printed.split())
    assert within < after / 10
