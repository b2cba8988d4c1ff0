"""Flower's rounds without training, for rounds.py. It runs in Flower's own environment.

Start it only in a network namespace that has nothing but loopback. It prints seconds per round.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SITES, ROUNDS = 3, 5
PROJECT = """
[project]
name = "peer"
version = "1.0.0"
dependencies = []

[tool.flwr.app]
publisher = "nasion"
components = { serverapp = "peer:server", clientapp = "peer:client" }
"""
APP = """
import time
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

server = ServerApp()
client = ClientApp()

@client.train()
def train(message, context):
    counts = MetricRecord({{"num-examples": 1}})
    content = RecordDict({{"arrays": message.content["arrays"], "n": counts}})
    return Message(content, reply_to=message)

@server.main()
def main(grid, context):
    if {tuned}:  # its one fixed wait that an app can reach
        import flwr.superlink.grid.http_grid as waiting
        waiting.time = type("Time", (), {{**vars(time), "sleep": lambda _: time.sleep(0.2)}})
    marks = []
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes={sites}, min_available_nodes={sites})
    first = ArrayRecord([np.zeros(2**18, np.float32)])
    mark = lambda round, arrays: marks.append(time.perf_counter())
    found = strategy.start(grid, first, num_rounds={rounds}, evaluate_fn=mark)
    assert len(found.train_metrics_clientapp) == {rounds}
    with open({result!r}, "w") as file:
        file.write(str((marks[-1] - marks[1]) / ({rounds} - 1)))
"""


def wait_for(condition) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("Flower did not finish in time.")
        time.sleep(0.2)


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


def main(tuned: bool, home: Path) -> None:
    result, app = home / "seconds", home / "peer"
    app.mkdir()
    (app / "pyproject.toml").write_text(PROJECT)
    (app / "peer.py").write_text(
        APP.format(tuned=tuned, sites=SITES, rounds=ROUNDS, result=str(result))
    )
    connection = 'default = "here"\n[superlink.here]\naddress = "127.0.0.1:8000"\ninsecure = true\n'
    (home / "config.toml").write_text(f"[superlink]\n{connection}")
    os.environ.update(
        FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_HOME=str(home)
    )
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if tuned:
        os.environ["FLWR_SUPEREXEC_TASK_POLL_INTERVAL"] = "0.2"  # at 0.02, polling slows it down
    plain = ["--insecure", "--disable-runtime-dependency-installation"]
    started = [subprocess.Popen(["flower-superlink", *plain], stdout=sys.stderr)]
    try:
        wait_for(lambda: listens(8000))
        for number in range(SITES):
            node = ["flower-supernode", "--insecure", "--superlink=127.0.0.1:8000"]
            started.append(subprocess.Popen([*node, f"--port={9100 + number}"], stdout=sys.stderr))
        subprocess.run(["flwr", "run", app], stdout=sys.stderr, check=True)
        wait_for(lambda: result.exists() and result.read_text())
        print(result.read_text())
    finally:
        for process in started:
            process.terminate()
        for process in started:
            process.wait()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main("--tuned" in sys.argv, Path(scratch))
