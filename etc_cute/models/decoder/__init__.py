"""Whole Qwen3 and Llama models, one launch for each step. Only `graph` imports the DSL."""
