"""Time one job on one thread: `python jobs.py MODEL JOB HEIGHT WIDTH`.

This prints the CPU seconds of encoding and of decoding, and the peak memory in megabytes. It uses
only the public interface, so `PYTHONPATH` can point to an earlier release.
"""

import re
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib import cbook
from PIL import Image

import lic_zoo

_OPTIONS = {"plain": {"quality": 55}, "bpp": {"bpp": 0.8}, "refine": {"quality": 55, "refine": 10}}
_BATCH = 32


def fastest(job):
    """Return the shortest time of the runs that fit in about two seconds, and the job's result."""
    times = []
    while sum(times) < 2 and len(times) < 20:
        began = time.process_time()
        result = job()
        times.append(time.process_time() - began)
    return min(times), result


def main(weights, job, height, width):
    torch.set_num_threads(1)
    model = lic_zoo.load_model(weights)
    rows = int(height) * (_BATCH if job == "batch" else 1)
    whole = np.asarray(Image.open(cbook.get_sample_data("grace_hopper.jpg")))[100:, 150:]
    image = np.pad(whole, [(0, rows), (0, int(width)), (0, 0)], "symmetric")[:rows, : int(width)]
    if job == "batch":
        x = torch.tensor(image).unflatten(0, (_BATCH, -1)).permute(0, 3, 1, 2) / 255
        encoding, packed = fastest(partial(model.compress, x, 55))
        decoding, _ = fastest(partial(model.decompress, **packed))
    else:
        encoding, data = fastest(
            partial(lic_zoo.encode, image, model=model, **_OPTIONS.get(job, {}))
        )
        decoding, _ = fastest(partial(lic_zoo.decode, data, model=model))
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(encoding, decoding, int(peak) * 1024 / 1e6)


if __name__ == "__main__":
    main(*sys.argv[1:])
