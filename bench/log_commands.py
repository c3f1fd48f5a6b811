"""The time and memory that `policy learn` and `policy replay` take over a million lines."""

import json
import os
import subprocess
import time
from itertools import islice
from pathlib import Path

LINES = 1_000_000


def write_log(config: Path) -> Path:
    """The gateway's own lines, spread over 1,000 users and 100,000 files in 10 folders."""
    with (config.parent / json.loads(config.read_text())["data_dir"] / "audit.jsonl").open() as own:
        lines = list(islice(own, 100))
    call = next(line for line in lines if '"bounded"' in line)
    path = config.parent / "million.jsonl"
    with path.open("w") as log:
        log.writelines(line for line in lines if "policy_loaded" in line)
        for n in range(LINES):
            file = f"site{n % 10}/{n % 100_000}.md"
            log.write(call.replace("site/README.md", file).replace("owner@", f"user{n % 1000}@"))
    return path


def measure_commands(binary: str, config: Path) -> None:
    log = write_log(config)
    # Under this one, a tenth of the calls are decided differently, and listed.
    stricter = config.with_name("stricter.yaml")
    stricter.write_text(config.read_text().replace("**/.env", "**/site3"))
    print(f"\n{LINES:,} lines, {log.stat().st_size >> 20} MiB (target: under 10 s and 100 MiB)")
    for command in [["learn"], ["replay", str(stricter)]]:
        arguments = [binary, "policy", *command, "--config", str(config), "--log", str(log)]
        start = time.monotonic()
        process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"policy {command[0]} failed")
        seconds, mib = time.monotonic() - start, usage.ru_maxrss / 1024
        print(f"{'policy ' + command[0]:24}{seconds:10.1f} s{mib:10.1f} MiB")
