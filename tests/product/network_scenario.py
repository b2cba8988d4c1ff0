"""A study across a bad link between two network namespaces. Run it in one that is isolated.

The link is a pair of TUN devices, between which this process delays and drops packets. "near" dials
directly, "far" dials an address that is cut off for a while, and "proxied" a name that only its
HTTP proxy knows.
"""

import ctypes
import fcntl
import json
import os
import queue
import random
import socket
import socketserver
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from tests.support.commands import nasion, running
from tests.support.federations import Federation
from tests.support.relays import relay
from tests.support.synthetic_sites import write_site

ROUND_TRIP_S, LOSS, DEADLINE_S = 0.2, 0.05, 3
HUB, CUT_OFF, NAME = "10.77.0.1", "10.77.0.3", "hub.invalid"
counts = {"dropped": 0, "tunnels": 0}
partitioned = threading.Event()


def tun(*addresses):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, 0x400454CA, struct.pack("16sH", b"wire", 0x1001))  # TUNSETIFF, plain IP
    for words in [*(f"addr add {each}/24 dev wire" for each in addresses), "link set wire up"]:
        subprocess.run(["ip", *words.split()], check=True)
    return device


def carry(source, destination, seed):
    rng, on_the_way = random.Random(seed), queue.SimpleQueue()

    def deliver():
        while True:
            due, packet = on_the_way.get()
            time.sleep(max(0, due - time.monotonic()))
            os.write(destination, packet)

    threading.Thread(target=deliver, daemon=True).start()
    while packet := os.read(source, 2**16):
        if rng.random() < LOSS:
            counts["dropped"] += 1
        elif not (partitioned.is_set() and socket.inet_aton(CUT_OFF) in packet[12:20]):
            on_the_way.put((time.monotonic() + ROUND_TRIP_S / 2, packet))


class Proxy(socketserver.StreamRequestHandler):
    def handle(self):
        verb, target, _ = self.rfile.readline().decode().split()
        while self.rfile.readline().strip():
            pass
        host, port = target.split(":")
        assert (verb, host) == ("CONNECT", NAME)
        counts["tunnels"] += 1
        with socket.create_connection((HUB, int(port))) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            relay(self.connection, far)


def sites_side(root, hub_end, start_coordinator):
    """A thread's namespace is its own, and passes to all that it starts."""
    assert not ctypes.CDLL(None).unshare(0x40000000)  # CLONE_NEWNET
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    own_end, proxy = tun("10.77.0.2"), socketserver.ThreadingTCPServer(("127.0.0.1", 0), Proxy)
    proxy.daemon_threads = True
    for target, arguments in [
        (carry, (hub_end, own_end, 1)),
        (carry, (own_end, hub_end, 2)),
        (proxy.serve_forever, ()),
    ]:
        threading.Thread(target=target, args=arguments, daemon=True).start()
    with ExitStack() as stack:
        real = Federation(root, stack)
        settings = real.coordinator / "coordinator.toml"
        settings.write_text(
            f"hosts = {json.dumps([HUB, CUT_OFF, NAME])}\nport = 7443\nlisten = '0.0.0.0'"
        )
        start_coordinator(stack, real)
        study = ["federation.rounds=5", f"federation.deadline_s={DEADLINE_S}", "training.steps=2"]
        real.submit("seizure", *(f"--set={each}" for each in study))
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        for seed, (site, host) in enumerate({"near": HUB, "far": CUT_OFF, "proxied": NAME}.items()):
            data = write_site(
                root / "data" / site, ["C3-P3"], 128, subjects=1, seed=seed, duration_s=40
            )
            real.join(site, data, "--auto-approve")
            (file := root / site / "site.toml").write_text(file.read_text().replace(HUB, host))
        real.run("near")
        real.run("far")
        os.environ["https_proxy"] = f"http://127.0.0.1:{proxy.server_address[1]}"
        real.run("proxied")
        real.wait_for(lambda: real.study()["state"] == "running")
        partitioned.set()
        began = time.monotonic()
        real.wait_for(lambda: real.study()["round"] >= 2)
        partitioned.clear()
        partition_s = time.monotonic() - began
        real.finish()
        real.wait_for(
            lambda: all(": done." in real.log(site) for site in ("near", "far", "proxied"))
        )
        doctor = nasion("site", "doctor", root / "proxied").stdout
        trained = [
            sorted(site for site, said in each["sites"].items() if said["training_loss"])
            for each in real.study()["history"]
        ]
    return counts | {"partition_s": partition_s, "trained": trained, "doctor": doctor}


if __name__ == "__main__":
    for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[variable]
    with ThreadPoolExecutor(1) as hub, ThreadPoolExecutor(1) as sites:
        end = hub.submit(tun, HUB, CUT_OFF).result()

        def start_coordinator(stack, real):
            log = real.root / "coordinator.log"
            serve = running("coordinator", "serve", real.coordinator, log=log, env=os.environ)
            real.processes["coordinator"] = hub.submit(stack.enter_context, serve).result()

        found = sites.submit(sites_side, Path(sys.argv[1]), end, start_coordinator).result()
    print(json.dumps(found))
