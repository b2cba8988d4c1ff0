"""Does rejecting some people's alarms lower the false alarms of others on the same amplifier?

    python benchmarks/review_loop.py [DATA] [--source nights-1] [--set KEY=VALUE]

DATA holds seizure/ and background/. The verdicts are scripted: no seizure is marked in
background/, so every alarm and near miss there is rejected, and each random stretch is marked as
reviewed. A model is trained without the source; then once more for each half of its people, with
their verdicts as their only labels. Each later model is scored on the other half, and all three on
every third seizure patient, whom none trains on. Each is scored with its own calibrated rule, and
with one sensitive rule that is the same for all, and gives more alarms to count.
Exits with 1 unless the false alarms fall under the models' own rules.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from nasion.console import print_table
from nasion_edge.inference.event_scores import EventTally, PredictedRecording, tally_rules
from nasion_edge.inference.model import load_model
from nasion_edge.inference.predictor import joined, predict_recording
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.review.detection import alarm_rule
from tests.support.commands import COMMAND
from tests.support.reviews import analysed, asked, station_for

SENSITIVE = {"start_above": 0.5, "end_below": 0.25, "smoothing_s": 4.0}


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


def review_as_free_of_events(model: Path, folder: Path, cache: Path) -> Counter[str]:
    """Through the page's own server. Returns how many items of each kind got a verdict."""
    station, counts = analysed(station_for(model, folder, cache), timeout=3600), Counter[str]()
    for recording in asked(station, "/work")["recordings"]:
        path = f"/recordings/{recording['number']}"
        for seen, item in enumerate(asked(station, f"{path}/state")["items"]):
            kind = "reviewed" if item["kind"] == "random" else "rejected"
            span = {key: item[key] for key in ("start_s", "end_s")}
            asked(station, f"{path}/verdicts", kind=kind, by="a script", seen=seen, **span)
            counts[item["kind"]] += 1
    return counts


def scored(path: Path, folder: Path) -> list[EventTally]:
    """Under the model's own rule, and under the sensitive one."""
    model = load_model(path)
    own, classes, found = alarm_rule(model), len(model.study.classes), []
    for recording in (entry.recording for entry in scan_folder(folder).entries):
        each = joined(predict_recording(model, recording), classes)
        described = model.study, recording.duration_s, recording.events
        found.append(PredictedRecording(*described, each.onsets_s, each.probabilities))
    return tally_rules(found, [own, own.model_copy(update=SENSITIVE)])


def change(tallies: Sequence[EventTally], measure: Callable[[EventTally], float]) -> str:
    return " → ".join(f"{measure(each):.3g}" for each in tallies)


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
            words = [*COMMAND, "simulate", "seizure", *options, f"--out={root / out}"]
            subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
            return root / out / "model.onnx"

        before, people = trained("before"), people_of(source)
        halves, seizures = [people[0::2], people[1::2]], scored(before, root / "patients")
        rows, fall = [], 0
        for number, (reviewed, others) in enumerate([halves, halves[::-1]], start=1):
            folder = copied(reviewed, source, root / f"reviewed-{number}")
            verdicts = review_as_free_of_events(before, folder, root / "cache")
            after = trained(f"after-{number}", folder)
            tested = copied(others, source, root / f"others-{number}")
            quiet = [*zip(scored(before, tested), scored(after, tested), strict=True)]
            ill = zip(seizures, scored(after, root / "patients"), strict=True)
            fall += quiet[0][0].false_alarms - quiet[0][1].false_alarms
            rules = [alarm_rule(load_model(model)) for model in (before, after)]
            print(f"Half {number}: {len(reviewed)} people, with verdicts on {dict(verdicts)}.")
            print(
                " → ".join(f"{r.start_above:g} over {r.smoothing_s:g} s" for r in rules), flush=True
            )
            rows += [
                [
                    *(number, rule, f"{len(others)} people, {false[0].seconds / 3600:.1f} h"),
                    change(false, lambda each: each.false_alarms),
                    change(false, lambda each: each.false_alarms * 86_400 / each.seconds),
                    f"{change(true, lambda each: each.caught)} of {true[0].events}",
                ]
                for rule, false, true in zip(["own", "sensitive"], quiet, ill, strict=True)
            ]
    print(f"{given.source}, with scripted verdicts: before → after")
    print_table(["Half", "Rule", "Scored on", "False alarms", "A day", "Seizures caught"], rows)
    return int(fall <= 0)


if __name__ == "__main__":
    sys.exit(main())
