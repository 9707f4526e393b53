"""Saves and loads artifacts: a zip of a JSON manifest, the PTX, the cubin and the table."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from etc_cute.compiler.artifact import Artifact, CallName, Resources, TensorSpec
from etc_cute.compiler.memory import Placement
from etc_cute.errors import ArtifactError
from etc_cute.graph.encoding import decode, encode
from etc_cute.graph.expr import Dim, Size
from etc_cute.graph.function import Box
from etc_cute.graph.tensors import DTYPES, Event, Kind, Recipe, RingGather, Tensor, dtype_name

FORMAT = "etc-cute kernel"
FORMAT_VERSION = 5
# The entries that each version added, with what an older manifest means by leaving them out. Version 4 added only
# a kind of tensor, the mailbox.
_ADDED = {2: {"ctas": 1, "ranks": 1, "spans_ranks": [], "gathers": []}, 3: {"compute_warps": 4}, 5: {"recipes": {}}}
MEMBERS = ("manifest.json", "kernel.ptx", "kernel.cubin", "table.bin")
MAX_UNPACKED_BYTES = 2**30


def save_artifact(artifact: Artifact, path: str | os.PathLike[str]) -> None:
    """Atomic: a reader sees the old file or the whole new one."""
    contents = [json.dumps(_encode(artifact)).encode(), artifact.ptx.encode(), artifact.cubin, artifact.table]
    header = {"format": FORMAT, "version": FORMAT_VERSION, "sha256": _checksum(contents)}
    target = Path(path)
    partial = target.parent / f".{target.name}.{uuid.uuid4().hex}"
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, data in zip(("header.json", *MEMBERS), (json.dumps(header).encode(), *contents), strict=True):
                    archive.writestr(name, data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise ArtifactError(f"cannot write {target}: {error.strerror}") from error
    finally:
        if partial.exists():
            partial.unlink()


def load_artifact(path: str | os.PathLike[str]) -> Artifact:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ArtifactError(f"{path} unpacks to more than {MAX_UNPACKED_BYTES} bytes")
            header = json.loads(archive.read("header.json"))
            if header["format"] != FORMAT:
                raise ArtifactError(f"{path} is not an {FORMAT}")
            if header["version"] > FORMAT_VERSION:
                raise ArtifactError(
                    f"{path} has format version {header['version']}, newer than this etc-cute's {FORMAT_VERSION}"
                )
            contents = [archive.read(name) for name in MEMBERS]
        if _checksum(contents) != header["sha256"]:
            raise ArtifactError(f"{path} is damaged: its checksum does not match")
        manifest = json.loads(contents[0])
        for version, entries in _ADDED.items():
            manifest |= entries if header["version"] < version else {}
        return _decode(manifest, contents[1].decode(), contents[2], contents[3])
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ArtifactError(f"{path} is cut short, damaged, or not an {FORMAT} ({error})") from error
    except OSError as error:
        raise ArtifactError(f"cannot read {path}: {error.strerror}") from error


def _checksum(contents: list[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(data).digest() for data in contents)).hexdigest()


def _encode(artifact: Artifact) -> dict[str, Any]:
    def box(box: Box) -> dict[str, Any]:
        view = None if box.view is None else [encode(size) for size in box.view]
        entry = {"tensor": box.tensor.name, "shape": box.shape, "swizzle": box.swizzle, "view": view}
        return entry | {"unpacks": True} if box.unpacks else entry

    def tensor(spec: TensorSpec) -> dict[str, Any]:
        return {
            "name": spec.tensor.name,
            "kind": spec.tensor.kind.value,
            "dtype": dtype_name(spec.tensor.dtype),
            "shape": [encode(size) for size in spec.tensor.shape],
            "placement": spec.placement and asdict(spec.placement),
        }

    return {
        "entry": artifact.entry,
        "arch": artifact.arch,
        "resources": asdict(artifact.resources),
        "dims": [asdict(dim) for dim in artifact.dims],
        "tensors": [tensor(spec) for spec in artifact.tensors],
        "param_maps": [box(each) for each in artifact.param_maps],
        "table_maps": [box(each) for each in artifact.table_maps],
        "relocations": [[offset, weight.name] for offset, weight in artifact.relocations],
        "workspace_bytes": artifact.workspace_bytes,
        "state_bytes": artifact.state_bytes,
        "trace": artifact.trace,
        "footprints": artifact.footprints,
        "calls": [asdict(call) for call in artifact.calls],
        "shared_regions": artifact.shared_regions,
        "state_regions": artifact.state_regions,
        "model": artifact.model,
        "ctas": artifact.ctas,
        "compute_warps": artifact.compute_warps,
        "ranks": artifact.ranks,
        "spans_ranks": [spec.tensor.name for spec in artifact.tensors if spec.tensor.spans_ranks],
        "recipes": {spec.tensor.name: asdict(spec.tensor.recipe) for spec in artifact.tensors if spec.tensor.recipe},
        "gathers": [[each.source.name, each.target.name, each.arrived.name] for each in artifact.gathers],
    }


def _decode(manifest: dict[str, Any], ptx: str, cubin: bytes, table: bytes) -> Artifact:
    dims = {entry["name"]: Dim(**entry) for entry in manifest["dims"]}
    dtypes, spanning = {dtype_name(dtype): dtype for dtype in DTYPES}, set(manifest["spans_ranks"])

    def sizes(data: list[Any]) -> tuple[Size, ...]:
        return tuple(decode(size, dims) for size in data)

    def spec(entry: dict[str, Any]) -> TensorSpec:
        kind = Kind(entry["kind"])
        make = Event if kind is Kind.EVENT else Tensor
        name, recipe = entry["name"], manifest["recipes"].get(entry["name"])
        recipe = recipe and Recipe(recipe["source"], recipe["function"], tuple(recipe["settings"]))
        tensor = make(name, sizes(entry["shape"]), dtypes[entry["dtype"]], kind, name in spanning, recipe)
        return TensorSpec(tensor, entry["placement"] and Placement(**entry["placement"]))

    specs = {entry["name"]: spec(entry) for entry in manifest["tensors"]}

    def box(entry: dict[str, Any]) -> Box:
        view = None if entry["view"] is None else sizes(entry["view"])
        return Box(
            specs[entry["tensor"]].tensor, tuple(entry["shape"]), entry["swizzle"], view, unpacks="unpacks" in entry
        )

    return Artifact(
        ptx=ptx,
        cubin=cubin,
        entry=manifest["entry"],
        arch=manifest["arch"],
        resources=Resources(**manifest["resources"]),
        dims=tuple(dims.values()),
        tensors=tuple(specs.values()),
        param_maps=tuple(map(box, manifest["param_maps"])),
        table_maps=tuple(map(box, manifest["table_maps"])),
        table=table,
        relocations=tuple((offset, specs[name].tensor) for offset, name in manifest["relocations"]),
        workspace_bytes=manifest["workspace_bytes"],
        state_bytes=manifest["state_bytes"],
        trace=manifest["trace"],
        footprints=manifest.get("footprints"),
        calls=tuple(CallName(**entry) for entry in manifest["calls"]),
        shared_regions={name: tuple(region) for name, region in manifest["shared_regions"].items()},
        state_regions={name: tuple(region) for name, region in manifest["state_regions"].items()},
        model=manifest["model"],
        ctas=manifest["ctas"],
        compute_warps=manifest["compute_warps"],
        ranks=manifest["ranks"],
        gathers=tuple(RingGather(*(specs[name].tensor for name in names)) for names in manifest["gathers"]),
    )
