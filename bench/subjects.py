"""Starts the trivial server, and the proxies that are measured in front of it."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sign_in import EMAIL, PASSWORD, access_token

SUBJECT_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]


@dataclass
class Subject:
    name: str
    pid: int
    url: str
    token: str


def reply() -> str:
    """A JSON-RPC response of exactly 1 KiB."""
    content = {"type": "text", "text": ""}
    message = {
        "jsonrpc": "2.0",
        "id": 1,
        "result": {"resultType": "complete", "content": [content]},
    }
    content["text"] = "x" * (1024 - len(json.dumps(message)))
    return json.dumps(message)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def running(command: list[str], core: int, port: int, folder: Path) -> Iterator[int]:
    """Runs a server pinned to one core, and yields its process id once it listens."""
    env = {**os.environ, "LEASTWISE_OWNER_EMAIL": EMAIL, "LEASTWISE_OWNER_PASSWORD": PASSWORD}
    log = folder / f"{port}.log"
    with log.open("w") as output:
        pinned = ["taskset", "-c", str(core), *command]
        process = subprocess.Popen(pinned, stdout=output, stderr=output, env=env)
    try:
        for _ in range(1000):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.01)
        else:
            raise SystemExit(f"{command[0]} didn't start:\n{log.read_text()}")
        yield process.pid
    finally:
        process.terminate()
        process.wait()


@contextmanager
def nginx(folder: Path, core: int, upstream: str, location: str) -> Iterator[tuple[int, int]]:
    """Yields the process id and the port of a one-process nginx with no access log."""
    port = free_port()
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    config = folder / f"{port}.conf"
    config.write_text(f"""
        daemon off; master_process off; pid {folder}/{port}.pid;
        events {{}}
        http {{
            access_log off; keepalive_requests 1000000000; default_type application/json;
            {" ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
            {upstream}
            server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}
        }}""")
    with running(["nginx", "-e", "stderr", "-c", str(config)], core, port, folder) as pid:
        yield pid, port


@contextmanager
def trivial_server(folder: Path) -> Iterator[int]:
    with nginx(folder, LOAD_CORE, "", f"return 200 '{reply()}';") as (_, port):
        yield port


@contextmanager
def plain_proxy(folder: Path, server_port: int, token: str) -> Iterator[Subject]:
    """nginx ignores the token. It is sent so that both subjects read the same bytes."""
    upstream = f"""upstream server {{
        server 127.0.0.1:{server_port}; keepalive 64; keepalive_requests 1000000000;
    }}"""
    location = 'proxy_pass http://server; proxy_http_version 1.1; proxy_set_header Connection "";'
    with nginx(folder, SUBJECT_CORE, upstream, location) as (pid, port):
        yield Subject("nginx", pid, f"http://127.0.0.1:{port}/mcp/bench", token)


@contextmanager
def gateway(binary: str, folder: Path, server_port: int) -> Iterator[Subject]:
    port = free_port()
    server = {
        "url": f"http://127.0.0.1:{server_port}/mcp",
        "headers": {"Authorization": "Bearer the-servers-secret"},
        "scopes": {"bench:read": {"tools": ["read_*"]}, "bench:write": {"tools": ["write_*"]}},
    }
    config = folder / f"{port}.yaml"
    settings = {
        "listen": f"127.0.0.1:{port}",
        "data_dir": f"data-{port}",
        # Counted on every call, and never reached.
        "limits": {"calls_per_minute": 1_000_000_000},
        "servers": {"bench": server},
    }
    config.write_text(json.dumps(settings))
    with running([binary, "serve", "--config", str(config)], SUBJECT_CORE, port, folder) as pid:
        origin = f"http://127.0.0.1:{port}"
        yield Subject("Leastwise", pid, f"{origin}/mcp/bench", access_token(origin, "bench:read"))
