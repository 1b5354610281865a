"""Simulators for other processes. This module imports little, so that workers start quickly."""

import math
import os
import time
from pathlib import Path


def smooth(x):
    return math.sin(4 * x[0]) + float(x[1])


def dies_once(marker, x):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        time.sleep(0.05)
        return smooth(x)
    os._exit(1)


def dies_at(fatal, x):
    time.sleep(0.1)
    return os._exit(1) if x.tolist() == fatal else time.sleep(0.3) or smooth(x)
