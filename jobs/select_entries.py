"""Run ``sparkmm select`` under spark-submit, with the same flags.

A script named select.py would hide Python's own module from every job in this folder.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # so that a checkout needs no install

from sparkmm.cli import main

if __name__ == "__main__":
    sys.exit(main(["select", *sys.argv[1:]]))
