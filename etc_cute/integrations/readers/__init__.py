"""Reads what a module of Transformers computes. Imports no Transformers, and runs no kernel."""
