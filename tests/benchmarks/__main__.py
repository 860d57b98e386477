"""The benchmarks: `make bench`, or `make bench PARTS="large scaling"`. Let nothing else run."""

import argparse

import torch
from benchmarks import baselines, exported, memory, options, speed

PARTS = {
    "ratios": speed.ratios,
    "shipped": speed.shipped,
    "baselines": baselines.baselines,
    "large": memory.large,
    "scaling": memory.scaling,
    "paths": options.paths,
    "compile": options.compiled,
    "bfloat16": options.bfloat16,
    "export": exported.decoder,
}

# One part a process, since a part may change how the process allocates memory.
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=PARTS)
name = parser.parse_args().part
print(f"\n{name}, with torch {torch.__version__} on {torch.get_num_threads()} threads", flush=True)
PARTS[name]()
