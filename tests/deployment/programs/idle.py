"""A notebook's session that has cached a matrix, and then sits until its marker is removed."""

import time
from pathlib import Path

import sparkmm

X = sparkmm.read("data/x.npy").cache()
marker = Path("data/idle")
marker.touch()
for _ in range(600):
    time.sleep(1)
    if not marker.exists():
        break
