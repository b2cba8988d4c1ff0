"""A round without training, for 3 sites and a 1 MB model: Nasion, bare gRPC and Flower.

    python benchmarks/rounds.py [--flower VENV]

Nasion's sites fetch the weights, send an update, and write and lodge their audit logs. Its
coordinator signs and stores each round. Bare gRPC only moves the same bytes, over the same TLS.
Flower runs without TLS, from its own environment, in a network namespace.
Exits with 1 if a target is missed.
"""

import argparse
import asyncio
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import grpc
from targets import at_least, at_most, finish
from toy_rounds import seconds_per_round, toy_federation, usage

from nasion.simulation.studies import load_study, plan_for
from nasion_coordinator.state.authority import new_authority
from nasion_edge.site.connection.link import open_channel
from nasion_protos.trust.keys import certificate_pem, key_bytes, new_key
from tests.support.federations import free_port
from tests.support.namespaces import ISOLATED
from tests.support.toy_sites import toy_processes

SITES, ROUNDS, MODEL = 3, 100, bytes(2**20)


def bare_site(*channel: object) -> None:
    with open_channel(*channel) as to:
        for _ in range(ROUNDS + 1):
            weights = to.unary_unary("/bare/fetch")(b"", wait_for_ready=True)
            to.unary_unary("/bare/send")(weights)


async def bare_grpc() -> float:
    authority, key, address = new_authority(), new_key(), f"127.0.0.1:{free_port()}"
    root = certificate_pem(authority.certificate)
    own = key_bytes(key), certificate_pem(authority.certify_server(key, ["127.0.0.1"]))
    client = key_bytes(key), certificate_pem(authority.certify_site("bare", key.public_key()))
    everyone, marks = asyncio.Barrier(SITES), []

    async def fetch(request: bytes, context: object) -> bytes:
        return MODEL

    async def send(request: bytes, context: object) -> bytes:
        if await everyone.wait() == 0:
            marks.append(time.perf_counter())
        return b""

    calls = {each.__name__: grpc.unary_unary_rpc_method_handler(each) for each in (fetch, send)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("bare", calls)])
    server.add_secure_port(address, grpc.ssl_server_credentials([own], root, True))
    await server.start()
    with toy_processes() as start:
        for site in [start(bare_site, address, root, *client) for _ in range(SITES)]:
            await asyncio.to_thread(site.join)
    await server.stop(None)
    return (marks[-1] - marks[0]) / ROUNDS


def flower(venv: Path, *options: str) -> float:
    peer = [venv / "bin" / "python", Path(__file__).with_name("flower_peer.py"), *options]
    found = subprocess.run([*ISOLATED, *peer], capture_output=True, text=True)
    if found.returncode:
        sys.exit(f"Flower failed:\n{found.stderr[-3000:]}")
    return float(found.stdout)


def worker_peak_mb() -> float:
    """Of the process that builds the `seizure` network, with nothing cached."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "plan.json").write_text(
            plan_for(load_study("seizure", method="channel-set")).model_dump_json()
        )
        words = [sys.executable, "-m", "nasion_models.onnx_files.export_worker", scratch]
        with subprocess.Popen(words, env=os.environ | {"NASION_CACHE": scratch}) as worker:
            peak = 0.0
            while worker.poll() is None:
                with suppress(KeyError, OSError):  # it has just ended
                    peak = usage(worker.pid)["peak MB"]
                time.sleep(0.05)
        return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--flower", type=Path, metavar="VENV", help="which has flwr 1.42")
    given = parser.parse_args()
    with toy_federation(SITES) as real:
        ours = seconds_per_round(real, ROUNDS, 1)
        peak = usage(real.processes["coordinator"].pid)["peak MB"]
    bare = asyncio.run(bare_grpc())
    print(f"Bare gRPC: {1000 * bare:.1f} ms a round.")
    print(f"Nasion: {1000 * ours:.1f} ms.")
    at_most("times bare gRPC's time", ours / bare, 4)
    at_most("the coordinator's peak, MB", peak, 120)
    print(f"Its worker's peak: {worker_peak_mb():.0f} MB.")
    for name, options in [("Flower", []), ("Flower, with shorter waits", ["--tuned"])]:
        if given.flower:
            seconds = flower(given.flower.absolute(), *options)
            print(f"{name}: {seconds:.2f} s, {seconds / ours:.0f}× Nasion's time.")
            if not options:
                at_least("times as fast as Flower", seconds / ours, 50)
    finish()


if __name__ == "__main__":
    main()
