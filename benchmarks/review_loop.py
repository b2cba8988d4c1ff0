"""Does rejecting some people's alarms lower the false alarms of others on the same amplifier?

    python benchmarks/review_loop.py [DATA] [--source nights-1] [--set KEY=VALUE]

DATA holds seizure/ and background/. The verdicts are scripted: no seizure is marked in
background/, so every alarm there is rejected. A model is trained without the source; then once
more for each half of its people, with their verdicts as their only labels. Each later model is
scored on the other half, and all three on every third seizure patient, whom none trains on.
Exits with 1 unless the false alarms fall.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1]))

from nasion.console import print_table
from nasion_edge.inference.model import load_model
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.review.detection import alarm_rule
from tests.support.commands import COMMAND
from tests.support.reviews import analysed, asked, station_for


def nasion(*words: object) -> str:
    return subprocess.run(
        [*COMMAND, *map(str, words)], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def people_of(site: Path) -> list[list[Path]]:
    """The recordings of each."""
    found: dict[str, list[Path]] = {}
    for entry in scan_folder(site).entries:
        found.setdefault(entry.subject, []).append(entry.recording.path)
    return [*found.values()]


def copied(people: Sequence[list[Path]], site: Path, to: Path) -> Path:
    """With the label files beside each recording, but not the site's table."""
    for recording in (each for person in people for each in person):
        for file in recording.parent.glob(recording.stem.removesuffix("_eeg") + "[._]*"):
            (copy := to / file.relative_to(site)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    return to


def reject_every_alarm(model: Path, folder: Path, cache: Path) -> int:
    """Through the page's own server."""
    station, rejected = analysed(station_for(model, folder, cache), timeout=3600), 0
    for recording in asked(station, "/work")["recordings"]:
        path = f"/recordings/{recording['number']}"
        alarms = [
            each for each in asked(station, f"{path}/state")["items"] if each["kind"] == "alarm"
        ]
        for seen, alarm in enumerate(alarms):
            span = {key: alarm[key] for key in ("start_s", "end_s")}
            asked(station, f"{path}/verdicts", kind="rejected", by="a script", seen=seen, **span)
        rejected += len(alarms)
    return rejected


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("NASION_TEST_DATA"))
    parser.add_argument("--source", default="nights-1")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    if not (given.data and (source := given.data / "background" / given.source).is_dir()):
        parser.error(f"give the folder that holds seizure/ and background/{given.source}/")

    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        sites = [
            each for each in sorted(source.parent.iterdir()) if each.is_dir() and each != source
        ]
        for site in filter(Path.is_dir, sorted((given.data / "seizure").iterdir())):
            people = people_of(site)
            copied(people[::3], site, root / "patients")
            sites.append(copied(people[1::3] + people[2::3], site, root / site.name))

        def trained(out: str, *more: Path) -> Path:
            options = [f"--site={each.name}={each}" for each in [*sites, *more]]
            options += [f"--set={each}" for each in given.set]
            nasion("simulate", "seizure", *options, f"--out={root / out}")
            return root / out / "model.onnx"

        def scored(model: Path, folder: Path) -> dict[str, Any]:
            return json.loads(nasion("score", model, folder, "--json"))

        before, people = trained("before"), people_of(source)
        halves = [people[0::2], people[1::2]]
        caught_before, rows, totals = scored(before, root / "patients"), [], [0, 0]
        for number, (reviewed, others) in enumerate([halves, halves[::-1]], start=1):
            folder = copied(reviewed, source, root / f"reviewed-{number}")
            rejected = reject_every_alarm(before, folder, root / "cache")
            after = trained(f"after-{number}", folder) if rejected else before
            tested = copied(others, source, root / f"others-{number}")
            files = "".join(
                f"{each.relative_to(tested)},,,none\n" for each in tested.rglob("*.edf")
            )
            (tested / "labels.csv").write_text("file,start,end,label\n" + files)
            old, new = (scored(model, tested) for model in (before, after))
            totals = [totals[0] + old["false_alarms"], totals[1] + new["false_alarms"]]
            caught = caught_before["caught"], scored(after, root / "patients")["caught"]
            rows.append(
                [
                    f"{rejected} of {len(reviewed)} people",
                    f"{len(others)} people, {old['hours']:.1f} h",
                    f"{old['false_alarms']} → {new['false_alarms']}",
                    f"{old['false_alarms_per_day']:.1f} → {new['false_alarms_per_day']:.1f}",
                    f"{caught[0]} → {caught[1]} of {caught_before['events']}",
                    " → ".join(
                        f"{alarm_rule(load_model(m)).start_above:g}" for m in (before, after)
                    ),
                ]
            )
            print(*rows[-1], sep=" | ", file=sys.stderr)
    print(f"{given.source}, with scripted verdicts: before → after")
    headings = ["Alarms rejected", "Scored on", "False alarms", "A day", "Seizures caught"]
    print_table([*headings, "Threshold"], rows)
    return int(totals[1] >= totals[0])


if __name__ == "__main__":
    sys.exit(main())
