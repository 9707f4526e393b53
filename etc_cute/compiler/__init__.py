"""Passes from a Graph to one persistent kernel. Only `emit` and `build` import the DSL."""
