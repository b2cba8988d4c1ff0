"""What a site agrees to, in plain words."""

from nasion_edge.site.state.folder import Site
from nasion_edge.site.state.offers import Offered
from nasion_protos.study.protections import privacy_summary
from nasion_protos.study.schema import Span, Study

SHOWN_DIGITS = 12


def describe(offered: Offered) -> str:
    study = offered.plan.study
    signal = study.signal
    lines = [
        f"Study {offered.id}, {study.name}: the method {study.method}, {study.rounds} rounds. "
        f"Its hash begins {study.digest[:SHOWN_DIGITS]}.",
        f"It reads {signal.window_s:g} s windows at {signal.band_hz[0]:g}-{signal.band_hz[1]:g} Hz"
        " from every recording in the data folder, in these classes:",
        *(f"- {name}: {_meaning(meaning)}" for name, meaning in study.labels.items()),
        *privacy_summary(study),
        *_what_leaves(study, offered.site),
        "No recording, file name or subject name leaves.",
        *_who_learns(study),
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


def _what_leaves(study: Study, site: Site) -> list[str]:
    adaptation, noised = study.adaptation, study.privacy.epsilon
    summed = [] if noised else ["- once, each feature's count, mean and spread over all windows"]
    summed += _what_training_sends(study)
    if study.federation.strategy == "scaffold":
        summed.append("- each round, the mean gradient of the training loss")
    readable = [
        "- each round, how much ε the study has used. Counts and scores are withheld."
        if noised
        else "- each round, the numbers of subjects and of windows per class, the training loss, "
        "and scores on held-out subjects"
    ]
    if study.pretraining.rounds:
        readable.append(
            f"- the number of unlabelled windows: the first {study.pretraining.rounds} rounds "
            "learn from all EEG, labelled or not"
        )
    if site.policy.share_montage and not noised:
        readable.append("- the names of this site's usual channels (share_montage)")
    if adaptation.is_target(site.name):
        readable.append(
            f"- once, because this site is a target: averages of the features of "
            f"{adaptation.averaged} windows each, up to {100 * adaptation.share:g} per 100 "
            "windows. They go to the other sites too. They are patient data, with no formal "
            "protection, and --auto-approve does not cover them. This site's labels are not used."
        )
    heading = "What leaves this site, readable by the coordinator:"
    if not study.privacy.secure_aggregation:
        return [heading, *summed, *readable]
    masked = "What leaves this site masked, so that only its sum with other sites' can be read:"
    return [masked, *summed, heading, *readable]


def _who_learns(study: Study) -> list[str]:
    privacy = study.privacy
    lines = ["Who can learn what:"]
    if privacy.secure_aggregation:
        lines.append(
            "- The coordinator learns sums over three sites or more. It could learn this site's "
            "part by working with the other sites, or by inventing some, unless policy.peers "
            "pins them."
        )
        if study.pretraining.rounds or study.adaptation.targets:
            lines.append(
                "  A site without labels adds only zeros in later rounds, and hides nothing."
            )
    else:
        lines.append("- The coordinator learns all of the above about this site alone.")
    lines.append("- Every enrolled site gets each round's model, and can subtract its own part.")
    if privacy.epsilon:
        lines.append(
            f"- Noise limits what anyone can learn about one {privacy.unit}, from all of this "
            "together. The smaller ε is, the less."
        )
    else:
        lines.append(
            "- No noise is added, so a model can reveal something of the people behind it."
        )
    lines.append("- The network sees only when this site calls, and how many bytes pass.")
    return lines


def _what_training_sends(study: Study) -> list[str]:
    sandwich = study.sandwich
    if sandwich is None:
        noised = ", with noise" if study.privacy.epsilon else ""
        return [f"- each round, the change that training made to the model's weights{noised}"]
    private = sandwich.heads == "private"
    kept = f"This site's first layers{' and its head' if private else ''} stay here."
    if not study.splits:
        shared = "middle" if private else "middle and head"
        return [
            f"- each round, the change that training made to the weights of the shared "
            f"{shared}. No activations or labels. {kept}"
        ]
    labels = (
        "- at every step, the labels of those windows"
        if sandwich.alignment == "mmd"
        else "  No label is sent, but the coordinator can infer labels from these gradients."
    )
    return [
        f"- at every step, up to {study.training.steps} a round, the activations of "
        f"{study.training.batch_size} single windows, and which of them are one person's. They are "
        f"derived patient data, and may allow the EEG to be partly rebuilt. {kept}",
        "- at every step, the gradient of each of those windows' loss"
        + ("" if private else ". The coordinator runs the head, so it sees the predictions."),
        labels,
    ]


def _meaning(meaning: tuple[str, ...] | Span) -> str:
    if isinstance(meaning, Span):
        side = "before" if meaning.before else "after"
        texts = _meaning(meaning.before + meaning.after)
        return f"{meaning.from_s:g}-{meaning.to_s:g} s {side} {texts}"
    return "events named " + ", ".join(map(repr, meaning)) if meaning else "all unlabelled time"
