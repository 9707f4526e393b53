"""A decoder's kernel: built for a model, or read from a file and held against it."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from etc_cute.checkpoints.config import Architecture
from etc_cute.compiler.artifact import Artifact
from etc_cute.compiler.storage import load_artifact
from etc_cute.errors import ArtifactError
from etc_cute.graph.tensors import dtype_name
from etc_cute.models.compiled import Named, compile_model
from etc_cute.models.decoder.capacity import Capacity

if TYPE_CHECKING:
    from etc_cute.device import Scheduler
    from etc_cute.graph import Graph

# Goes up when the inputs, weights or cache of a step change their meaning. Older files must then still be served.
STEP_VERSION = 2
# In a dense layer some SMs wait for long, and most of a deeper prefetch would leave L2 before its use.
DENSE_L2_STAGES = 3


def build_kernel(
    model: Architecture,
    capacity: Capacity,
    scheduler: Scheduler | str,
    arch: str,
    trace: bool | int = False,
    ranks: int = 1,
) -> Artifact:
    made_for = {"decoder": STEP_VERSION, "architecture": _as_json(model), "capacity": asdict(capacity)}
    chosen = Named(scheduler, DENSE_L2_STAGES) if isinstance(scheduler, str) and not model.experts else scheduler
    return replace(compile_model(chosen, arch, trace, _graph, model, capacity, ranks), model=made_for)


def _graph(model: Architecture, capacity: Capacity, ranks: int) -> Graph:
    from etc_cute.models.decoder.graph import step_graph

    return step_graph(model, capacity, ranks)


def _as_json(model: Architecture) -> dict[str, Any]:
    return json.loads(json.dumps(asdict(model), default=dtype_name))


def read_kernel(
    path: str | os.PathLike[str], model: Architecture, arch: str | None, ranks: int = 1
) -> tuple[Artifact, Capacity]:
    """``arch`` is the GPU's, or None for the simulator, which runs either. `check_packings` must follow."""
    artifact = load_artifact(path)
    if artifact.model is None or "decoder" not in artifact.model:
        raise ArtifactError(f"{path} is a kernel, but not a decoder's; make one with etc-cute build")
    if artifact.model["decoder"] > STEP_VERSION:
        raise ArtifactError(
            f"{path} has decoder version {artifact.model['decoder']}, newer than this etc-cute's {STEP_VERSION}"
        )
    built = artifact.model["architecture"]
    for name, value in _as_json(model).items():
        if name != "packings" and built.get(name) != value:
            raise ArtifactError(f"{path} is for another model: its {name} is {built.get(name)}, not {value}")
    if artifact.ranks != ranks:
        raise ArtifactError(f"{path} was built with --ranks {artifact.ranks}, but there are {ranks}")
    if arch not in (None, artifact.arch):
        raise ArtifactError(f"{path} is for the architecture {artifact.arch}, but this GPU is {arch}")
    return artifact, Capacity(**artifact.model["capacity"])


def check_packings(path: str | os.PathLike[str], artifact: Artifact, model: Architecture) -> None:
    """Apart from the rest, since only a checkpoint's tensors say for certain what is quantised."""
    assert artifact.model
    # Older files have no such entry.
    built, stored = (dict(each.get("packings", ())) for each in (artifact.model["architecture"], _as_json(model)))
    for name in stored | built:
        if built.get(name) != stored.get(name):
            raise ArtifactError(
                f"{path} takes the weight {name} {_describe(built.get(name))}, but the checkpoint has it "
                f"{_describe(stored.get(name))}; build it from a folder that has the weights"
            )


def _describe(packing: dict[str, Any] | None) -> str:
    if packing is None:
        return "in 16 bits"
    return f"in {packing['format']}" + (f" with {packing['factors']} float scales" if packing["factors"] else "")
