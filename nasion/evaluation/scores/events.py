"""Scores over events: SzCORE's, and how soon the alarm goes off."""

from collections.abc import Sequence

import numpy as np

from nasion.evaluation.runs.store import TestedRecording
from nasion.evaluation.scores.intervals import Draws, mean_of_known, mean_over_subjects, ratio
from nasion_edge.inference.event_scores import EventTally, PredictedRecording
from nasion_protos.alarms.calibration import DAY_S
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_COUNTS = ("szcore_events", "detected", "false_alarms", "events", "caught", "early_alarms")


def predicted(recording: TestedRecording, study: Study) -> PredictedRecording:
    return PredictedRecording(
        study, recording.duration_s, recording.events, recording.onsets_s, recording.probabilities
    )


def tally_events(recordings: Sequence[TestedRecording], study: Study) -> EventTally:
    """Of one subject, by the rule that their model was calibrated to, or else the study's."""
    assert study.events
    tallies = (predicted(each, study).tally(each.rule or study.events) for each in recordings)
    return sum(tallies, EventTally())


def event_draws(seeds: Sequence[Sequence[EventTally]], weights: Floats) -> Draws:
    """Means of the subjects' scores, as in SzCORE. The delay is a median over all events."""

    def table(name: str) -> Floats:
        return np.array([[getattr(each, name) for each in seed] for seed in seeds], np.float64)

    true, hits, false = table("szcore_events"), table("detected"), table("false_alarms")
    scores = {
        "sensitivity": ratio(hits, true),
        "precision": ratio(hits, hits + false),
        "f1": ratio(2 * hits, hits + false + true),
        "false_alarms_per_day": ratio(false * DAY_S, table("seconds")),
        "caught": ratio(table("caught"), table("events")),
    }
    draws = {name: mean_over_subjects(weights, mean_of_known(v)) for name, v in scores.items()}
    delays_s = mean_of_known(np.array([median_delays(seed, weights) for seed in seeds]))
    return draws | {"median_delay_s": delays_s}


def event_counts(seeds: Sequence[Sequence[EventTally]]) -> dict[str, float]:
    """Totals over the subjects, averaged over the seeds."""
    return {
        name: sum(getattr(each, name) for seed in seeds for each in seed) / len(seeds)
        for name in _COUNTS
    }


def median_delays(subjects: Sequence[EventTally], weights: Floats) -> Floats:
    delays_s = np.array([delay for each in subjects for delay in each.delays_s])
    owners = np.repeat(np.arange(len(subjects)), [each.caught for each in subjects])
    drawn = (np.repeat(delays_s, counts) for counts in weights[:, owners].astype(np.int64))
    return np.array([np.median(each) if len(each) else np.nan for each in drawn])
