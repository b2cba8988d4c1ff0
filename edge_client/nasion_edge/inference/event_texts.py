"""What a recording must call an event, for a study to know it."""

from nasion_protos.study.schema import Study


def event_texts(study: Study, label: str) -> tuple[str, ...]:
    texts = study.labels[label]
    return texts if isinstance(texts, tuple) and texts else (label,)


def event_text(study: Study, label: str) -> str:
    """The one that a new label gets."""
    return event_texts(study, label)[0].replace("*", "") or label
