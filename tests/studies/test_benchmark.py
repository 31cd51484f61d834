import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
def test_the_quick_benchmark_runs_and_its_peers_solve_the_same_problem():
    script = [sys.executable, "studies/benchmark.py", "--quick"]
    done = subprocess.run(script, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Identical draws: True" in done.stdout
    peers = [line for line in done.stdout.splitlines() if line.startswith("| | ")]
    assert len(peers) == 4
    assert all(float(line.split("|")[-2]) < 1e-6 for line in peers)
