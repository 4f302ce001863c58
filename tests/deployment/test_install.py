"""sparkmm installed as a user would, away from this checkout. The dependencies are borrowed, to save fetching them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import distance, skewed

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "PYSPARK"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_from_an_install(tmp_path, rng, source):
    clone, home, tools = tmp_path / "clone", tmp_path / "home", tmp_path / "venv/bin"
    home.mkdir()
    run("git", "clone", "--quiet", ROOT, clone, cwd=home)
    run(sys.executable, "-m", "venv", tools.parent, cwd=home)
    if source == "wheel":
        run(tools / "pip", "wheel", "--quiet", "--no-deps", clone, cwd=home)
    wanted = next(home.glob("sparkmm-*.whl")) if source == "wheel" else f"git+{clone.as_uri()}"
    run(tools / "pip", "install", "--quiet", "--no-deps", wanted, cwd=home)
    shutil.rmtree(clone)
    (installed,) = tools.parent.glob("lib/*/site-packages")
    (installed / "borrowed.pth").write_text(str(Path(np.__file__).parents[1]))

    assert str(installed) in run(tools / "python", "-c", "import sparkmm; print(sparkmm.__file__)", cwd=home)
    assert (installed / "sparkmm/py.typed").exists()
    x = skewed(rng, 30_000, 100)
    np.save(home / "x.npy", x)
    command = "gram x.npy --method hybrid --seed 1 -o g.npy --json".split()
    facts = json.loads(run(tools / "sparkmm", *command, cwd=home))
    assert 0 < distance(np.load(home / "g.npy"), x.T @ x) < facts["error_bound"]
