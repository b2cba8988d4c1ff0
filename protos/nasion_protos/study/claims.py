"""Every statement about privacy, for the approval text, the audit, the model card and the report.

Each is derived from the study and, once rounds have run, from the `PrivacyFacts` of those rounds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nasion_protos.study.protections import (
    FEWEST_CHANGED,
    FEWEST_SITES,
    MOST_SITES,
    fewest_in_sum,
    may_add_zeros,
    obstacle_to_secure_sums,
    windows_per_update,
)
from nasion_protos.study.schema import Study

_WINDOW_WARNING = (
    "The unit is one window, which protects far less than a person: overlapping windows and the "
    "baseline spread each second of EEG over many windows."
)
COUNTS_MAY_LAG = (
    "Counts are as the sites report them. A site repeats its earlier counts until "
    f"{FEWEST_CHANGED} subjects or more have come, left or changed."
)


@dataclass(frozen=True)
class PrivacyFacts:
    """What really happened, as far as the speaker knows."""

    earlier: tuple[Study, ...] = ()
    """The study of the start model, then that of its own start model, and so on."""
    adding: Mapping[int, int] = field(default_factory=dict)
    """For each round that trained, how many sites added something other than zeros."""
    runs: int = 1
    """How often this study has run, with its repeats."""
    simulated: bool = False


def privacy_summary(study: Study, facts: PrivacyFacts | None = None) -> list[str]:
    facts = facts or PrivacyFacts()
    lines = [
        f"Secure aggregation: {_summing(study, facts)}",
        f"Differential privacy: {_noising(study, facts)}",
    ]
    return lines + [f"Start model: {_start(study, facts)}"] * bool(study.start_from)


def _summing(study: Study, facts: PrivacyFacts) -> str:
    if study.privacy.secure_aggregation is False:
        return "off, because the study turns it off."
    if not study.privacy.secure_aggregation:
        too_few = (
            f"it needs {FEWEST_SITES} to {MOST_SITES} sites that train in each round, and the "
            "study was made for another number"
        )
        return f"off, because {obstacle_to_secure_sums(study) or too_few}."
    counts = [*facts.adding.values()]
    if any(count < FEWEST_SITES for count in counts):
        said = f"on, but it did not hide every update: {_too_few_added(counts)}."
    else:
        said = f"on. A round needs more than half of its sites, and {fewest_in_sum(study)} or more."
        if may_add_zeros(study) and not counts:
            said += " Sites without labels count, but add only zeros and so hide nothing."
    return said + " This simulation masks nothing, and gives the same model." * facts.simulated


def _too_few_added(counts: list[int]) -> str:
    consequences = {
        1: "only one site added something, so the coordinator could read that site's update",
        2: "only two sites added something, so each could work out the other's update",
    }
    return "; ".join(
        f"in {counts.count(adding)} of {len(counts)} rounds {consequence}"
        for adding, consequence in consequences.items()
        if adding in counts
    )


def _noising(study: Study, facts: PrivacyFacts) -> str:
    privacy = study.privacy
    if not privacy.epsilon:
        return "off."
    own = f"ε = {privacy.epsilon:g} and δ = {privacy.delta:g} for each {privacy.unit}"
    studies, is_whole = _noised_lineage(study, facts)
    if len(studies) > 1 and is_whole:
        epsilon = sum(each.privacy.epsilon or 0 for each in studies)
        delta = sum(each.privacy.delta for each in studies)
        said = (
            f"at most ε = {epsilon:g} and δ = {delta:g} for each {privacy.unit}, with the start "
            f"model. This study's own rounds cost ε = {privacy.epsilon:g}."
        )
    elif is_whole:
        said = f"{own}."
    else:
        said = (
            "not assured for the model as a whole, since it keeps what the start model has learnt. "
            f"This study's own rounds cost {own}."
        )
    if facts.runs > 1:
        said += (
            f" The study has run {facts.runs} times, and the runs' models together cost up to "
            f"ε = {facts.runs * privacy.epsilon:g}."
        )
    if study.training.personalise_steps:
        said += " A site's fine-tuned model is trained on without noise, and is not covered."
    return said + f" {_WINDOW_WARNING}" * (privacy.unit == "window")


def _noised_lineage(study: Study, facts: PrivacyFacts) -> tuple[list[Study], bool]:
    """The studies that made the weights, and whether their noise accounts for all in them."""
    studies = []
    for each in (study, *facts.earlier):
        if not protects_as(each, study):
            break
        studies.append(each)
        if not each.start_from or each.privacy.public_start:
            return studies, True
    return studies, False


def protects_as(earlier: Study, study: Study) -> bool:
    """Whether `earlier` added noise for the unit that `study` protects."""
    return bool(earlier.privacy.epsilon) and earlier.privacy.unit == study.privacy.unit


def _start(study: Study, facts: PrivacyFacts) -> str:
    said = f"the file whose SHA-256 begins {(study.start_from or '')[:12]}"
    if facts.earlier:
        epsilon = facts.earlier[0].privacy.epsilon
        noise = f"with ε = {epsilon:g}" if epsilon else "without differential privacy"
        said += f", from the study {facts.earlier[0].name}, {noise}"
    if study.privacy.public_start:
        return (
            f"{said}. The study lead declares that it saw none of these sites' subjects. Nasion "
            "cannot check that, and the ε holds only if it is true."
        )
    return f"{said}. Its weights and scaling are carried over."


def what_leaves(study: Study, site: str, *, shares_montage: bool) -> list[str]:
    adaptation, noised = study.adaptation, study.privacy.epsilon
    summed = [] if noised else ["- once, each feature's count, mean and spread over all windows"]
    summed += _what_training_sends(study)
    if study.federation.strategy == "scaffold":
        summed.append("- each round, the mean gradient of the training loss")
    readable = _reported(study)
    if shares_montage and not noised:
        readable.append("- the names of this site's usual channels (share_montage)")
    if adaptation.is_target(site):
        share = min(adaptation.share, 1 / adaptation.averaged)
        readable.append(
            f"- once, because this site is a target: averages of the features of "
            f"{adaptation.averaged} windows each, up to {100 * share:.3g} per 100 "
            "windows. They go to the other sites too. They are patient data, with no formal "
            "protection, and --auto-approve does not cover them. This site's labels are not used."
        )
    heading = "What leaves this site, readable by the coordinator:"
    lines = [heading, *summed, *readable]
    if study.privacy.secure_aggregation:
        masked = "What leaves this site masked, so that only its sum with other sites' can be read:"
        lines = [masked, *summed, heading, *readable]
    return [*lines, "No recording, file name or subject name leaves."]


def _reported(study: Study) -> list[str]:
    """What a site's Report holds."""
    if study.privacy.epsilon:
        return ["- each round, how much ε the study has used. Counts and scores are withheld."]
    lines = [
        "- each round, the numbers of subjects and of windows per class, and the training loss"
    ]
    if (holdout := study.federation.holdout) != 0:
        whom = (
            f"{100 * holdout:g}% of the subjects, which may be one person"
            if holdout
            else "20% of the subjects, if the site has ten or more"
        )
        lines.append(f"- each round, scores on held-out subjects: {whom}")
    if holdout != 0 and study.has_alarm_budget:
        quarter = " A site without events holds out 25% of its subjects, if it has three or more."
        lines.append(
            "- in up to four rounds, totals over the held-out subjects: their hours and events, "
            "and for each of 90 alarm rules the events caught, the false alarms, and the sums "
            f"of the delays and of their squares.{quarter * (holdout is None)}"
        )
    if study.pretraining.rounds:
        lines.append(
            f"- the number of unlabelled windows: the first {study.pretraining.rounds} rounds "
            "learn from all EEG, labelled or not"
        )
    return lines


def _what_training_sends(study: Study) -> list[str]:
    sandwich, training = study.sandwich, study.training
    amount = (
        f"  One update comes from as few as {windows_per_update(study):,} of this site's "
        f"windows (steps: {training.steps}, batch size: {training.batch_size}, "
        f"by {training.optimiser}). "
        "The fewer they are, the more it shows of each."
    )
    if sandwich is None:
        change = "- each round, the change that training made to the model's weights"
        return [f"{change}, with noise"] if study.privacy.epsilon else [change, amount]
    private = sandwich.heads == "private"
    kept = f"This site's first layers{' and its head' if private else ''} stay here."
    if not study.splits:
        shared = "middle" if private else "middle and head"
        return [
            f"- each round, the change that training made to the weights of the shared "
            f"{shared}. No activations or labels. {kept}",
            amount,
        ]
    labels = (
        "- at every step, the labels of those windows"
        if sandwich.alignment == "mmd"
        else "  No label is sent, but the coordinator can infer labels from these gradients."
    )
    return [
        f"- at every step, up to {training.steps} a round, the activations of "
        f"{training.batch_size} single windows, and which of them are one person's. They are "
        f"derived patient data, and may allow the EEG to be partly rebuilt. {kept}",
        "- at every step, the gradient of each of those windows' loss"
        + ("" if private else ". The coordinator runs the head, so it sees the predictions."),
        labels,
    ]


def who_learns(study: Study, *, floor: int, pins_peers: bool) -> list[str]:
    """`floor` is how many sites must add something to a sum, by the site's own policy."""
    privacy, fewest = study.privacy, max(fewest_in_sum(study), floor)
    lines = ["Who can learn what:"]
    if privacy.secure_aggregation:
        invents = "" if pins_peers else ", by inventing sites (unless policy.peers pins them)"
        lines.append(
            f"- The coordinator learns sums over {fewest} sites or more. It could learn this "
            f"site's part by working with other sites{invents}, by crafting the weights, or by "
            "giving other weights to sites that run Nasion 0.1.0, which cannot show theirs."
        )
        if may_add_zeros(study) and not floor:
            lines.append(
                "  A site without labels adds only zeros in later rounds, and hides nothing. If no "
                "other site has labels, the coordinator reads this site's update. "
                "policy.require_secure_aggregation forbids that."
            )
    else:
        lines.append("- The coordinator learns all of the above about this site alone.")
        fewest = 1 if study.federation.fraction < 1 else study.federation.min_sites
    lines.append(
        "- Each site in the study gets each round's model, and can subtract its own part."
        + " With only two sites, that leaves the other's update." * (fewest < FEWEST_SITES)
    )
    first = max(study.federation.min_sites, FEWEST_SITES * bool(privacy.secure_aggregation))
    lines.append(f"- The study can start with {first} or more sites.")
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


_READABLE = "the coordinator can read them"
_AVERAGES = ", and readable window averages"
_CONTENTS = {
    "feature sums": "each feature's mean and spread",
    "weight changes": "what the model learnt here",
    "noised weight changes": "what the model learnt here, with noise",
    "activations": "patient data derived from single windows",
    "activations and labels": "patient data derived from single windows, and classes",
}
_OTHER_KINDS = {
    "report": "counts of subjects and windows, the loss and scores; or, with noise, only ε",
    "gradients": "one for each window; the coordinator can infer its class from it",
}


def meaning_of(kind: str, adding: list[int] | None = None) -> str | None:
    """Of a kind of message in a site's audit log; None if it holds no patient data.

    `adding` is how many sites added something to each sum, and None if that was not recorded.
    """
    content = _CONTENTS.get(kind.removeprefix("masked ").removesuffix(_AVERAGES))
    if content is None:
        return _OTHER_KINDS.get(kind)
    if not kind.startswith("masked "):
        reader = _READABLE
    elif adding is None:
        reader = "they were masked, but the log does not say how many sites added something"
    elif min(adding) < FEWEST_SITES:
        reader = f"they were masked, but {_too_few_added(adding)}"
    else:
        reader = f"the coordinator can read only their sum over {min(adding)} sites or more"
    averages = ". The averages are patient data; the coordinator and the other sites can read them"
    return f"{content}; {reader}" + averages * kind.endswith(_AVERAGES)
