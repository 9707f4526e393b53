import subprocess
import sys

_PROGRAM = """
import pathlib, re, sys, torch
from etc_cute.checkpoints.checkpoint import Checkpoint
from etc_cute.checkpoints.config import read_config
peak = lambda: int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
folder = pathlib.Path(sys.argv[1])
stored = Checkpoint(folder, read_config(folder).architecture)
before = peak()
stored.load(torch.device("cpu"))
print(peak() - before)
"""


def peak_while_loading(folder):
    """How many bytes loading adds to the peak of a new process."""
    return int(subprocess.check_output([sys.executable, "-c", _PROGRAM, folder]))
