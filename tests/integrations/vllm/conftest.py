# These need vLLM. `make test-vllm` names the folder, and so collects it.
collect_ignore = ["engine"]
