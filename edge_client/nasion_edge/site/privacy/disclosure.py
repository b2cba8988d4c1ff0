"""What a site agrees to, in plain words."""

from nasion_edge.site.state.offers import OfferedStudy
from nasion_protos.study.claims import privacy_summary, what_leaves, who_learns
from nasion_protos.study.plugins import plugin_lines
from nasion_protos.study.schema import Span

SHOWN_DIGITS = 12


def describe(offered: OfferedStudy) -> str:
    study, policy = offered.plan.study, offered.site.policy
    signal = study.signal
    lines = [
        f"Study {offered.id}, {study.name}: the method {study.method}, {study.rounds} rounds. "
        f"Its hash begins {study.digest[:SHOWN_DIGITS]}.",
        f"It reads {signal.window_s:g} s windows at {signal.band_hz[0]:g}-{signal.band_hz[1]:g} Hz"
        " from every recording in the data folder, in these classes:",
        *(f"- {name}: {_meaning(meaning)}" for name, meaning in study.labels.items()),
        *plugin_lines(study),
        *privacy_summary(study),
        *what_leaves(study, offered.site.name, shares_montage=policy.share_montage),
        *who_learns(study, floor=policy.floor_of_sums, pins_peers=bool(policy.peers)),
    ]
    if hours := study.federation.repeat_hours:
        lines.append(
            f"All of this is repeated {hours:g} hours after each end, on the recordings of that "
            f"day{', and costs its ε again' if study.privacy.epsilon else ''}. One approval covers "
            "all repeats."
        )
    if objections := offered.objections:
        lines.append(f"This site's policy forbids the study: {'; '.join(objections)}.")
    return "\n".join(lines)


def _meaning(meaning: tuple[str, ...] | Span) -> str:
    if isinstance(meaning, Span):
        side = "before" if meaning.before else "after"
        texts = _meaning(meaning.before + meaning.after)
        return f"{meaning.from_s:g}-{meaning.to_s:g} s {side} {texts}"
    return "events named " + ", ".join(map(repr, meaning)) if meaning else "all unlabelled time"
