"""Decoding whole models: time per output token, and warm-up."""
