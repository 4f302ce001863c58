"""Run ``sparkmm lstsq`` under spark-submit, with the same flags."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # so that a checkout needs no install

from sparkmm.cli import main

if __name__ == "__main__":
    sys.exit(main(["lstsq", *sys.argv[1:]]))
