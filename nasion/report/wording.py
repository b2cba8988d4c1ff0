"""Verdicts and cautions, in words that a study lead can repeat."""

from collections.abc import Sequence

from nasion.report.page import Tone, Verdict
from nasion_edge.training.dataset import LabelledRecording, class_counts
from nasion_protos.study.schema import Study

SMALLEST_GAIN = 0.02
"""Of balanced accuracy. Less is called level, whatever the evidence."""

ACCURACY = (
    "Accuracy here is balanced: the share of windows called correctly, averaged over the classes, "
    "so that a rare class counts as much as a common one."
)
AUROC = (
    "AUROC is how often a window of a class scores above a window of another: "
    "0.50 by chance and 1.00 at best."
)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def points(difference: float) -> str:
    return counted(abs(round(100 * difference)), "point")


def shown_gain(federated: float, alone: float) -> float:
    """The difference of the two rounded percentages, so that the words match the bars."""
    return (round(100 * federated) - round(100 * alone)) / 100


def tone_of(gain: float) -> Tone:
    if abs(gain) < SMALLEST_GAIN:
        return "level"
    return "gain" if gain > 0 else "loss"


def tally(verdicts: Sequence[Verdict]) -> str:
    """One sentence that counts the verdicts."""
    phrases: dict[Tone, str] = {
        "gain": "is ahead of training alone",
        "level": "is not clearly different from training alone",
        "mixed": "is ahead on one score and behind on the other",
        "loss": "is behind training alone",
        "chance": "is no better than chance",
        "unknown": "gets no verdict",
    }
    tones = [verdict.tone for verdict in verdicts]
    parts = [
        f"{phrase} at {counted(tones.count(tone), 'site')}"
        for tone, phrase in phrases.items()
        if tone in tones
    ]
    listed = f"{', '.join(parts[:-1])}, and {parts[-1]}" if len(parts) > 1 else parts[0]
    return f"The federated model {listed}."


def event_cautions(study: Study, recordings: Sequence[LabelledRecording]) -> list[str]:
    if study.events is None:
        return []
    counts = class_counts(recordings, study)
    event_share = counts[study.classes.index(study.events.label)] / max(1, counts.sum())
    hours = sum(recording.duration_s for recording in recordings) / 3600
    length = f"{hours:,.1f} hours" if hours >= 1 else counted(round(60 * hours), "minute")
    return [
        "Short excerpts that are rich in events flatter any detector, and cannot show how often "
        f"it raises false alarms in a day. These recordings last {length} in all, and "
        f"{event_share:.1%} of their labelled windows are {study.events.label}."
    ]
