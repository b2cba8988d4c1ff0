"""One recording, or one stream."""

from nasion.inspection.findings import (
    Findings,
    channel_findings,
    class_findings,
    coverage_findings,
    unfit_notes,
    unusable_because,
    unused_map_notes,
)
from nasion_edge.recordings.options import ReadOptions, options_for
from nasion_edge.recordings.recording import Recording
from nasion_protos.study.schema import Study


def inspect_recording(recording: Recording, options: ReadOptions, study: Study | None) -> Findings:
    """Reads every sample once. A recording without usable EEG is described all the same."""
    unusable = unusable_because(recording.channels, str(recording.path))
    channel_map = options_for(recording.path, options).channels
    findings: Findings = {
        "path": str(recording.path),
        "rate_hz": recording.rate_hz,
        "duration_s": recording.duration_s,
        "started_at": recording.started_at and recording.started_at.isoformat(sep=" "),
        "channels": channel_findings(recording.channels, recording.sd_uv()),
        "events": [
            {"onset": event.onset_s, "duration": event.duration_s, "label": event.label}
            for event in recording.events
        ],
        "unusable": unusable,
        "notes": [*recording.notes, *unused_map_notes(channel_map, recording.channels)],
    }
    if study:
        findings["study"] = {"name": study.name, **class_findings(study, [recording])}
        if not unusable:
            findings["coverage"] = coverage_findings(study, recording.channels)
            findings["notes"] += unfit_notes(study, recording.channels, recording.rate_hz)
    return findings


def inspect_stream(
    name: str, options: ReadOptions, study: Study | None, *, timeout_s: float
) -> Findings:
    from nasion_edge.streams.inlet import describe_stream  # loads liblsl, which files do not need

    stream = describe_stream(name, options, timeout_s)
    unusable = unusable_because(stream.channels, stream.name)
    findings: Findings = {
        "name": stream.name,
        "rate_hz": stream.rate_hz,
        "channels": channel_findings(stream.channels, stream.sd_uv),
        "unusable": unusable,
        "notes": [*stream.notes, *unused_map_notes(options.channels, stream.channels)],
    }
    if study and not unusable:
        findings["coverage"] = coverage_findings(study, stream.channels)
        findings["notes"] += unfit_notes(study, stream.channels, stream.rate_hz)
    return findings
