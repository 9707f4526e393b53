"""Layers that are graphs of the built-in tiles."""

from etc_cute.models.moe import MoELayer

__all__ = ["MoELayer"]
