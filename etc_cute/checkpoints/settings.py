"""Reads the entries of a JSON file, and names the one that is wrong."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from etc_cute.checkpoints.files import read_json
from etc_cute.errors import ModelError


@dataclass(frozen=True)
class Settings:
    """An entry that is null counts as absent. Where there is no default, it is required."""

    values: Mapping[str, Any]
    where: str

    def refuse(self, name: str, reason: str) -> NoReturn:
        raise ModelError(f"{self.where}: {name} is {json.dumps(self.values.get(name))[:200]}, {reason}")

    def spelling(self, *names: str) -> str:
        """The one of several names for an entry that this file uses."""
        return next((name for name in names if self.has(name)), names[0])

    def has(self, name: str) -> bool:
        return self.values.get(name) is not None

    def _get(self, name: str, default: Any) -> Any:
        if not self.has(name) and default is None:
            raise ModelError(f"{self.where} lacks {name}")
        return self.values[name] if self.has(name) else default

    def _numeric(self, name: str, value: Any) -> Any:
        """JSON has one kind of number, so 12.0 is 12."""
        if isinstance(value, str):
            self.refuse(name, "but must be a number with no quotes around it")
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def count(self, name: str, most: int, default: int | None = None, multiple: int = 1, least: int = 1) -> int:
        value = self._numeric(name, self._get(name, default))
        if type(value) is not int or not least <= value <= most or value % multiple:
            kind = "an integer" if multiple == 1 else f"a multiple of {multiple}"
            self.refuse(name, f"but must be {kind} from {max(least, multiple) if least > 0 else least} to {most}")
        return value

    def number(self, name: str, default: float | None = None) -> float:
        value = self._numeric(name, self._get(name, default))
        if type(value) not in (int, float) or not 0 < value < 1e30:
            self.refuse(name, "but must be a positive number")
        return float(value)

    def choice(self, name: str, known: Sequence[Any], default: Any = None) -> Any:
        value = self._get(name, default)
        if value not in known:
            if not self.has(name):
                raise ModelError(
                    f"{self.where} lacks {name}, so it is {json.dumps(value)}, which etc-cute does not implement"
                )
            self.refuse(name, f"but etc-cute implements only {', '.join(map(json.dumps, known))}")
        return value

    def flag(self, name: str, default: bool = False) -> bool:
        return bool(self.choice(name, (True, False), default))

    def integers(self, name: str) -> tuple[int, ...]:
        value = self._get(name, [])
        values = [self._numeric(name, each) for each in (value if isinstance(value, list) else [value])]
        if any(type(each) is not int for each in values):
            self.refuse(name, "but must be an integer or a list of them")
        return tuple(values)

    def strings(self, name: str) -> tuple[str, ...]:
        if not isinstance(values := self._get(name, []), list) or not all(isinstance(each, str) for each in values):
            self.refuse(name, "but must be a list of strings")
        return tuple(values)

    def section(self, name: str) -> Settings:
        if not isinstance(values := self._get(name, {}), dict):
            self.refuse(name, "but must be an object")
        return Settings(values, f"{self.where}, {name}")


def read_settings(path: Path) -> Settings:
    return Settings(read_json(path), str(path))
