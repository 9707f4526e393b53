"""Sets what vLLM reads when it is imported, here and in the processes that it starts."""

import os
import sys
from pathlib import Path

import pytest

from benchmarks.serving.server import loopback_environment

SITE, ROOT = Path(__file__).with_name("site"), Path(__file__).parents[4]
# In the environment that `make test-vllm` made. All that is in it is keyed by its source.
CACHE = Path(sys.prefix, "cache")

sys.path.append(str(SITE))
os.environ |= {
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(SITE)]),
    "VLLM_CACHE_ROOT": str(CACHE / "vllm"),
    "VLLM_CONFIG_ROOT": str(CACHE / "vllm-config"),
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    **loopback_environment(),
}
os.environ.pop("ETC_CUTE_VLLM", None)


@pytest.fixture(autouse=True, scope="session")
def _own_disk_cache():
    os.environ["ETC_CUTE_CACHE"] = str(CACHE / "kernels")
