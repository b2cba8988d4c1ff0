"""What test_evaluation_cluster.py runs inside a network namespace. It prints what happened.

python -m tests.product.cluster_scenario FOLDER ARGUMENTS_OF_NASION...
"""

import json
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from nasion.evaluation.runs.cluster import cluster_workers
from nasion_protos.base.errors import NasionError
from tests.support.commands import COMMAND, wait_for

ADDRESS = "tcp://127.0.0.1:8786"
NOBODY = "tcp://127.0.0.1:8799"


def main(folder, arguments):
    # Dask looks up the machine's outward address, so here there must be none.
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    from distributed import Client

    with ExitStack() as stack:

        def start(name, *command):
            with (folder / f"{name}.log").open("w") as log:
                process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def dask(name, *words):
            options = "--host=127.0.0.1", "--no-dashboard"
            return start(name, sys.executable, "-m", "dask", *words, *options)

        scheduler = dask("scheduler", "scheduler", "--port=8786", "--scheduler-file=cluster.json")
        solo = "--nthreads=1", "--no-nanny", f"--local-directory={folder}"
        workers = [dask(n, "worker", ADDRESS, f"--name={n}", *solo) for n in ("victim", "survivor")]
        seen = {
            "unreachable": failure_of(NOBODY, lambda run: None),
            "no address": failure_of("", lambda run: None),
        }

        with Client(ADDRESS, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            known = client.scheduler_info()["workers"]
            victim = next(at for at, worker in known.items() if worker["name"] == "victim")
            out = folder / "out"
            command = start("nasion", *COMMAND, *arguments, f"--out={out}", f"--cluster={ADDRESS}")

            def count_stored():
                return len(list(out.glob("runs/*.safetensors")))

            wait_for(lambda: count_stored() or command.poll() is not None, timeout=400)
            workers[0].send_signal(signal.SIGSTOP)
            seen["jobs of the victim"] = len(client.processing()[victim])
            workers[0].kill()
            seen["stored at the kill"] = count_stored()
            seen["exit code"] = command.wait(400)
            seen["workers left"] = len(client.nthreads())

        def lose_the_scheduler(run):
            started = folder / "started"
            threading.Thread(
                target=lambda: wait_for(started.exists) and scheduler.kill(), daemon=True
            ).start()
            list(run([lambda: started.touch() or time.sleep(600)]))

        file = str(folder / "cluster.json")
        seen["unshared"] = failure_of(file, lambda run: list(run([int])), [folder / "elsewhere"])
        seen["lost"] = failure_of(ADDRESS, lose_the_scheduler)
    print(json.dumps(seen))


def failure_of(address, use, read=()):
    try:
        with cluster_workers(address, read=read, written=[]) as run:
            use(run)
    except NasionError as error:
        return str(error)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
