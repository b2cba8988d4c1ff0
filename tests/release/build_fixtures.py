"""Have the last release make what users would have stored, from synthetic EEG.

    python -m tests.release.build_fixtures

Run it once for each release, after changing `installed.py`. Never run it to make a test pass: the
fixtures stand for files that are already on users' disks.
"""

import json
import os
import re
import shutil
import tarfile
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from nasion.demo.synthetic import synthesize
from tests.release.installed import ROOT, install
from tests.release.stored import FIXTURES, SITES, set_setting
from tests.support.commands import wait_for
from tests.support.federations import free_port
from tests.support.lsl_streams import Amplifier
from tests.support.synthetic_sites import write_edf

MONTAGES = {"north": ["C3", "P3", "C4", "P4"], "south": ["C3-P3", "C4-P4"], "east": ["C3", "P3"]}
RATE_HZ = 128
EVENTS = [
    *[(24, 14, "seizure"), (0, 20, "rest"), (20, 20, "arithmetic")],
    *[(onset, 4, ("left", "right")[onset % 2]) for onset in range(0, 36, 5)],
]
SMALL = ["federation.rounds=2", "training.steps=8", "training.batch_size=10", "network.width=8"]
PRETRAINED = ["pretraining.rounds=1", "pretraining.steps=2", "pretraining.batch_size=10"]
METHODS = [
    *("channel-set", "tangent", "montagefl", "mixeeg", "hfmca", "graph-lstm"),
    *("sandwich", "sandwich-mmd", "sandwich-averaged"),
]
MODELS = {
    "seizure": ["seizure", "channel-set"],
    "workload": ["workload", "channel-set"],
    "tangent": ["imagery", "tangent"],
    "montagefl": ["seizure", "montagefl"],
    "mixeeg": ["workload", "mixeeg"],
    "mixeeg-cnn": ["workload", "mixeeg", "network.name=cnn"],
    "hfmca": ["seizure", "hfmca", *PRETRAINED],
    "graph-lstm": ["seizure", "graph-lstm", *PRETRAINED],
    "sandwich": ["imagery", "sandwich"],
    "sandwich-mmd": ["seizure", "sandwich-mmd"],
    "sandwich-inception": [
        *("imagery", "sandwich-averaged", "network.name=inception", "features.sets=[trial]"),
    ],
}

# The one change to the release: its certificates do not depend on the day, and so never expire.
TIMELESS = """
from datetime import UTC, datetime
from cryptography import x509
from nasion.cli import main
from nasion_coordinator import authority

def builder(subject, issuer, key, life):
    span = datetime(2020, 1, 1, tzinfo=UTC), datetime(2220, 1, 1, tzinfo=UTC)
    return x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number(), *span)

authority._builder = builder
main()
"""
# Many commands in one process, which loads torch once.
IN_TURN = """
import contextlib, io, json, sys
from nasion.cli import build_app

printed = []
for words in json.load(sys.stdin):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert not build_app()(words, standalone_mode=False), words
    printed.append(output.getvalue())
print(json.dumps(printed))
"""


def settings(*pairs):
    return [f"--set={pair}" for pair in pairs]


class Builder:
    """Works in the current folder, so that no path of this machine is stored."""

    def __init__(self, release, logs):
        self.release, self.logs = release, logs

    def in_turn(self, *commands):
        return json.loads(self.release.run("-c", IN_TURN, input=json.dumps(commands)))

    def coordinator(self, *arguments):
        return self.release.run("-c", TIMELESS, "coordinator", *arguments)

    def running(self, name, *arguments):
        return self.release.running("-c", TIMELESS, *arguments, log=self.logs / f"{name}.log")

    @contextmanager
    def federation(self):
        with ExitStack() as stack:
            for site in SITES:
                stack.enter_context(self.running(site, "site", "run", site))
            stack.enter_context(self.running("hub", "coordinator", "serve", "hub"))
            yield

    def write_recordings(self):
        for number, (site, labels) in enumerate(MONTAGES.items()):
            for subject in (1, 2):
                seed = 10 * number + subject
                eeg = synthesize(labels, RATE_HZ, 40, seizures=[EVENTS[0][:2]], seed=seed)
                write_edf(f"data/{site}/s{subject}/a.edf", labels, RATE_HZ, eeg, EVENTS)
        eeg = synthesize(MONTAGES["north"], 250, 45, seizures=[(25, 15)], seed=99)
        write_edf("night.edf", MONTAGES["north"], 250, eeg)

    def write_studies(self):
        Path("studies").mkdir()
        pairs = [(task, way) for task in ("seizure", "imagery", "workload") for way in METHODS]
        commands = [["study", task, "--method", method] for task, method in pairs]
        for (task, method), text in zip(pairs, self.in_turn(*commands), strict=True):
            Path("studies", f"{task}-{method}.toml").write_text(text, "utf-8")
        Path("studies/own-classes.toml").write_text(
            '[labels]\nawake = ["W", "wake*"]\nasleep = ["N1", "N2"]\n'
            'dozing = { before = ["N1"], to_s = 60 }\n\n[signal]\nwindow_s = 30\nstep_s = 30\n'
        )
        Path("pilot.toml").write_text(
            'task = "seizure"\n\n[labels]\nseizure = ["seizure", "Anfall"]\n\n'
            "[federation]\nrounds = 7\nmin_sites = 3\n\n[events]\nstart_above = 0.7\n"
        )
        code = (
            "import json, pathlib; from nasion.studies import load_study\n"
            "files = sorted(pathlib.Path('studies').iterdir())\n"
            "print(json.dumps({file.name: load_study(file).digest for file in files}))"
        )
        return json.loads(self.release.run("-c", code))

    def write_models(self):
        Path("models").mkdir()
        sites = [f"--site={site}=data/{site}" for site in ("north", "south")]
        commands = []
        for name, (task, method, *own) in MODELS.items():
            out = f"--out={self.logs / name}"
            commands.append(["simulate", task, "--method", method, *sites, out])
            commands[-1] += settings(*SMALL, *own)
        self.in_turn(*commands)
        for name in MODELS:
            file = "model-north.onnx" if name.startswith("sandwich") else "model.onnx"
            shutil.copyfile(self.logs / name / file, f"models/{name}.onnx")

    def predict(self, models):
        self.in_turn(
            *(
                ["predict", str(model), "night.edf", f"--out=predictions/{name}"]
                for name, model in models.items()
            )
        )

    def study(self, number):
        status = json.loads(self.coordinator("status", "hub", "--json"))
        study = status["studies"][number - 1]
        assert study["state"] != "failed", study
        return study

    def submit(self, number, *options):
        self.coordinator("submit", "hub", "seizure", *options)
        for site in SITES:
            wait_for(lambda site=site: [*Path(site).glob(f"studies/{number}-*/plan.json")])
            wait_for(lambda site=site: f'"{number}-' in Path(site, "status.json").read_text())
            self.release.nasion("site", "approve", site, number)

    def await_model(self, number, *, round=1, final=False):
        def has_it(site):
            files = Path(site).glob(f"studies/{number}-*/model.json")
            notes = (json.loads(file.read_text()) for file in files)
            return any(each["round"] >= round and each["final"] >= final for each in notes)

        wait_for(lambda: all(map(has_it, SITES)), timeout=600)

    def write_federation(self):
        """A finished study, a paused one with private layers, and one that is half done."""
        self.coordinator("init", "hub", "--host=127.0.0.1", f"--port={free_port()}")
        with self.running("hub", "coordinator", "serve", "hub"):
            wait_for(lambda: "Listening" in (self.logs / "hub.log").read_text())
            for site in SITES:
                invitation = self.coordinator("invite", "hub", site).strip()
                self.release.nasion("site", "join", site, invitation, f"--data=data/{site}")
                set_setting(Path(site, "site.toml"), data=f"../data/{site}")
        set_setting(Path("north/site.toml"), policy={"min_subjects": 2, "share_montage": True})
        everyone = [*SMALL, "federation.min_sites=3"]
        with self.federation():
            self.submit(1, *settings(*everyone, "name=finished", "privacy.epsilon=8"))
            self.await_model(1, final=True)
            sandwich = "name=paused", "federation.rounds=5", "sandwich.wait_s=600"
            self.submit(2, "--method=sandwich", *settings(*everyone, *sandwich))
            self.await_model(2)
            self.coordinator("pause", "hub", "2")
            longer = "federation.rounds=7", "training.steps=30", "training.batch_size=32"
            self.submit(3, *settings(*everyone, *longer, "name=half-done"))
            self.await_model(3, round=3)
        for number in (2, 3):
            study = self.study(number)
            assert 0 < study["round"] < study["rounds"], "A study outran the script. Run it again."

    def write_bedside(self):
        """A stay with a confirmed alarm, a rejected one, and an event that was missed."""
        self.release.nasion("site", "pin", "north", "north/model.onnx")
        amplifier = Amplifier(MONTAGES["north"], RATE_HZ, name="bed-4")
        options = "--stream=bed-4", "--record", "--monitor"
        with self.running("bedside", "site", "run", "north", *options):
            wait_for(Path("north/monitor.url").exists)
            address, token = Path("north/monitor.url").read_text().strip().split("/?token=")

            def ask(action=None):
                request = Request(f"{address}/beds/0", action and json.dumps(action).encode())
                request.add_header("Authorization", f"Bearer {token}")
                with build_opener(ProxyHandler({})).open(request) as reply:
                    return reply.read()

            def shown():
                return json.loads(ask())["shown"]

            amplifier.await_consumer()
            seizures = [(40, 16), (85, 16)]
            amplifier.send(synthesize(MONTAGES["north"], RATE_HZ, 120, seizures=seizures, seed=7))
            wait_for(lambda: shown()["end_s"] >= 119)
            stay, alarms = shown()["stay"], shown()["incidents"]
            assert len(alarms) >= 2, alarms
            for alarm, verdict in zip(alarms, ("confirmed", "rejected"), strict=False):
                ask(
                    {
                        "stay": stay,
                        "action": "review",
                        "number": alarm["number"],
                        "verdict": verdict,
                    }
                )
            ask({"stay": stay, "action": "missed", "start_s": 8, "end_s": 16})
        # Apart from the data folder, since the half-done study began without it.
        Path("bedside").mkdir()
        [stay_folder] = Path("data/north").glob("unnamed-*")
        stay_folder.rename("bedside" / Path(stay_folder.name))

    def printed(self):
        """What the reporting commands say about the stored folders."""
        [recording, *_] = sorted(Path("bedside").glob("*/*.bdf"))
        commands = [
            *("coordinator status hub", "coordinator models hub", "coordinator audit hub"),
            *(f"site {verb} {site}" for site in SITES for verb in ("status", "audit --offline")),
            *("study pilot.toml", "inspect bedside --study seizure", f"inspect {recording}"),
        ]
        answers = self.in_turn(*([*command.split(), "--json"] for command in commands))
        return dict(zip(commands, map(json.loads, answers), strict=True))

    def finish_a_copy(self, here):
        """The models with which the unfinished studies end, if nobody upgrades."""
        os.chdir(copy := shutil.copytree(here, self.logs / "copy"))
        with self.federation():
            self.await_model(3, final=True)
            self.coordinator("resume", "hub", "2")
            self.await_model(2, final=True)
        os.chdir(here)
        return {
            name: next(copy.glob(f"north/studies/{number}-*/model.onnx"))
            for number, name in [(2, "study-paused"), (3, "study-half-done")]
        }


def pack(folder, archive):
    def anonymous(entry):
        return entry.replace(uid=0, gid=0, uname="", gname="", mtime=int(entry.mtime), deep=False)

    with tarfile.open(archive, "w:xz") as file:
        for path in sorted(folder.iterdir()):
            file.add(path, path.name, filter=anonymous)


def build(scratch):
    release = install(scratch / "release")
    (logs := scratch / "logs").mkdir()
    (here := scratch / "stored").mkdir()
    os.chdir(here)
    os.environ.update(
        NASION_CACHE=os.environ.get("NASION_CACHE", str(scratch / "cache")),
        LSLAPICFG=str(ROOT / "nasion" / "demo" / "lsl_api.cfg"),
        OMP_NUM_THREADS="1",
    )
    builder = Builder(release, logs)
    builder.write_recordings()
    digests = builder.write_studies()
    builder.write_federation()
    builder.write_bedside()
    builder.coordinator("backup", "hub", "--out=backup.zip")
    builder.write_models()
    builder.predict(
        {path.stem: path for path in Path("models").iterdir()}
        | {"study-finished": "hub/models/study-1/round-2.onnx"}
        | builder.finish_a_copy(here)
    )
    printed = json.dumps(builder.printed(), ensure_ascii=False)
    Path("printed.json").write_text(printed.replace(f"{here}{os.sep}", ""), "utf-8")
    Path("digests.json").write_text(json.dumps(digests, indent=1))

    for cached in [*here.glob("*/cache/*.inputs")]:
        if cached.stat().st_size > 100_000:  # raw samples, which would triple the archive
            for file in cached.parent.glob(f"{cached.stem}.*"):
                file.unlink()
    own_paths = re.compile(b"|".join(re.escape(bytes(each)) for each in (scratch, ROOT)))
    tied = [p for p in here.rglob("*") if p.is_file() and own_paths.search(p.read_bytes())]
    assert not tied, f"These hold a path of this machine: {tied}"
    FIXTURES.mkdir(exist_ok=True)
    pack(here, FIXTURES / "stored.tar.xz")
    facts = release.run(Path(__file__).with_name("interface.py"))
    (FIXTURES / "interface.txt").write_text(facts, "utf-8")
    os.chdir(ROOT)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        build(Path(folder))
