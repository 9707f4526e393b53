"""Traces a Blueprint into one CuTe DSL kernel."""
