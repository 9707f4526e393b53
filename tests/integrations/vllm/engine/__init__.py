"""Tests against vLLM's own engine. The entry point in `site` gives it a platform that needs no GPU."""


def find_platform():
    return f"{__name__}.host_platform.HostPlatform"
