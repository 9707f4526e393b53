"""Binds tensors to a compiled kernel and launches it, on a GPU or on the simulator."""
