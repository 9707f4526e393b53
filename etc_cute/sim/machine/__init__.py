"""One GPU: memory, barriers, warps, CTAs and the order in which they run. It tells observers what happens."""

from typing import Any

from etc_cute import moved

# Released while this package was one module. Any other name may be a submodule's that is yet to be imported.
_RELEASED = ("PROGRESS_SECONDS", "Geometry", "Machine", "Mark")


def __getattr__(name: str) -> Any:
    return moved.names_from(__name__, *["sim.machine.machine"] * (name in _RELEASED))(name)
