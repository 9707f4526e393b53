"""Which safetensors files hold a model, and which stored copy of each tensor counts."""

from __future__ import annotations

import contextlib
import functools
import glob
import os
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open

from etc_cute.checkpoints.config import CONFIG
from etc_cute.checkpoints.files import find_folder, read_json
from etc_cute.checkpoints.settings import read_settings
from etc_cute.errors import ModelError

SINGLE_FILE, INDEX = "model.safetensors", "model.safetensors.index.json"
# A model that was saved without its head has these with no "model." before them.
_BODY = ("embed_tokens.", "layers.", "norm.")


class Stored(NamedTuple):
    file: Path
    # Its name in that file.
    key: str
    shape: tuple[int, ...]
    dtype: str

    def read(self) -> torch.Tensor:
        with opened(self.file) as file:
            return file.get_tensor(self.key)


def fetch_weights(model: str | os.PathLike[str], folder: Path) -> Path:
    """For a hub name, downloads just the files that count. ``folder`` has the model's config already."""
    if (source := _find_source(folder, model)).suffix != ".json":
        return folder
    return find_folder(model, [glob.escape(name) for name in set(_read_index(source).values())])


def has_weights(folder: Path) -> bool:
    try:
        source = _find_source(folder, folder)
    except ModelError:
        return False
    return source.suffix != ".json" or all(os.path.isfile(folder / name) for name in set(_read_index(source).values()))


def list_tensors(folder: Path) -> dict[str, Stored]:
    """By their names in a model with a head."""
    source = _find_source(folder, folder)
    places = _read_index(source) if source.suffix == ".json" else {}
    files = [folder / name for name in sorted(set(places.values()))] if places else [source]
    by_key: dict[str, Stored] = {}
    for stored in (each for file in files for each in _read_header(file)):
        earlier = by_key.get(stored.key)
        if not (earlier and stored.key in places and earlier.file == folder / places[stored.key]):
            by_key[stored.key] = stored
    tensors: dict[str, Stored] = {}
    for key, stored in by_key.items():
        first = tensors.setdefault(f"model.{key}" if key.startswith(_BODY) else key, stored)
        if first is not stored and not torch.equal(first.read(), stored.read()):
            raise ModelError(f"{folder} has both {first.key} and {key}, with different values; keep one")
    return tensors


def _find_source(folder: Path, model: str | os.PathLike[str]) -> Path:
    """The one file of weights, or the index of several."""
    config = read_settings(folder / CONFIG)
    if not config.has("transformers_weights"):
        names = [SINGLE_FILE, INDEX]
    elif _is_inside(name := config.values["transformers_weights"], (".safetensors", ".safetensors.index.json")):
        names = [name]
    else:
        config.refuse("transformers_weights", "but must name a safetensors file or index in this folder")
    folder = find_folder(model, [glob.escape(name) for name in names])
    for name in names:
        if os.path.isfile(folder / name):
            return folder / name
    if len(names) == 1:
        config.refuse("transformers_weights", "but there is no such file")
    raise ModelError(f"{folder} has neither {SINGLE_FILE} nor {INDEX}; weights in other formats are not read")


def _is_inside(name: object, endings: tuple[str, ...] = ("",)) -> bool:
    if not isinstance(name, str) or "\0" in name:
        return False
    return name.endswith(endings) and not name.startswith("/") and ".." not in PurePosixPath(name).parts


def _read_index(path: Path) -> dict[str, str]:
    places = read_json(path).get("weight_map")
    if not (places and isinstance(places, dict) and all(map(_is_inside, places.values()))):
        raise ModelError(f"{path}: weight_map must give each tensor the name of a file in this folder")
    return places


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with safe_open(path, framework="pt") as file:
            yield file
    except (SafetensorError, OSError) as error:
        raise ModelError(f"{path} is missing, cut short or damaged: {error}") from error


@contextlib.contextmanager
def reading() -> Iterator[Callable[[Stored], torch.Tensor]]:
    """Gives a function that reads tensors. Each file is opened once, and stays mapped until the end."""
    with contextlib.ExitStack() as stack:
        file = functools.cache(lambda path: stack.enter_context(opened(path)))
        yield lambda stored: file(stored.file).get_tensor(stored.key)


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """What is loaded outlives the caller's inference mode, and safetensors would follow its default device."""
    with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
        yield


def _read_header(path: Path) -> list[Stored]:
    with opened(path) as file:
        slices = [(key, file.get_slice(key)) for key in file.keys()]  # noqa: SIM118
        return [Stored(path, key, tuple(each.get_shape()), each.get_dtype()) for key, each in slices]
