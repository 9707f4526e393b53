"""A `vllm serve` of our own, which listens and talks on loopback alone."""

from __future__ import annotations

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from etc_cute.integrations.vllm import SWITCH

HOST = "127.0.0.1"
POLL_S, PATIENCE_S, GRACE_S = 0.1, 3600, 30


def loopback_environment() -> dict[str, str]:
    """vLLM reads these when it is imported."""
    direct = ",".join(filter(None, [HOST, os.environ.get("no_proxy") or os.environ.get("NO_PROXY")]))
    quiet = {"VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1"}
    return quiet | {"VLLM_HOST_IP": HOST, "GLOO_SOCKET_IFNAME": "lo", "NO_PROXY": direct, "no_proxy": direct}


@dataclass(frozen=True)
class Server:
    port: int
    log: Path

    def request(self, path: str, body: Mapping[str, Any] | None = None) -> tuple[int, str]:
        with contextlib.closing(http.client.HTTPConnection(HOST, self.port, timeout=PATIENCE_S)) as connection:
            method, text = ("GET", None) if body is None else ("POST", json.dumps(body))
            connection.request(method, path, text, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read().decode()


@contextlib.contextmanager
def serve(
    model: str, route: str | None, arguments: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
) -> Iterator[Server]:
    """Gives the server once it is healthy. Without a ``route`` it is stock vLLM."""
    with socket.create_server((HOST, 0)) as probe:
        server = Server(probe.getsockname()[1], log)
    command = [sys.executable, "-m", "vllm.entrypoints.cli.main", "serve", model, *arguments]
    command += ["--host", HOST, "--port", str(server.port)]
    # vLLM builds kernels with programs that its environment holds, such as ninja.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    variables = os.environ | loopback_environment() | {SWITCH: route or "", "PATH": path} | dict(environment or {})
    with log.open("w") as output:
        process = subprocess.Popen(command, env=variables, stdout=output, stderr=output, start_new_session=True)
    try:
        _wait_until_healthy(server, process)
        yield server
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(GRACE_S)
        # Its workers would keep the GPU's memory.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _wait_until_healthy(server: Server, process: subprocess.Popen[bytes]) -> None:
    end = time.monotonic() + PATIENCE_S
    while process.poll() is None and time.monotonic() < end:
        with contextlib.suppress(ConnectionError):
            if server.request("/health")[0] == http.HTTPStatus.OK:
                return
        time.sleep(POLL_S)
    last_lines = "\n".join(server.log.read_text().splitlines()[-5:])
    raise RuntimeError(f"vLLM did not start. {server.log} ends with:\n{last_lines}")
