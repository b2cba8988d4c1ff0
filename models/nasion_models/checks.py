"""Refusing a study whose parts do not fit together, with the reason. Needs no torch."""

from collections.abc import Collection

from nasion_models.augmentations.mirror import check_mirror
from nasion_models.augmentations.mixup import MIXUPS, check_mixup
from nasion_models.augmentations.waveforms import WAVEFORM_AUGMENTATIONS
from nasion_models.networks import NETWORKS, has_fixed_width, network_entry
from nasion_models.objectives import OBJECTIVES
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.study.plan import SAMPLES, Plan
from nasion_protos.study.plugins import NETWORKS_GROUP, named_plugin, plugin_names
from nasion_protos.study.protections import check_privacy


def check_plan(plan: Plan) -> None:
    _check_network(plan)
    check_privacy(plan.study, remembers=network_entry(plan.study).remembers)
    _check_sandwich(plan)
    _check_pretraining(plan)
    _check_augmentations(plan)
    _check_mixing(plan)
    _check_detector(plan)


def _require_known(key: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f'{key}: "{name}" is unknown. {suggest(name, known)}')


def _check_network(plan: Plan) -> None:
    name = plan.study.network.name
    if name not in NETWORKS and named_plugin(plan.study, NETWORKS_GROUP, name):
        if (
            plan.columns.keys() not in ({"channels"}, {SAMPLES})
            or len(plan.columns.get(SAMPLES, ())) > 1
        ):
            raise InputError(
                f'the network "{name}" is a plug-in, which reads either "channels" features or one '
                "set of raw samples. Change features.sets."
            )
        return
    if name not in NETWORKS:
        known = [*NETWORKS, *plugin_names(NETWORKS_GROUP)]
        raise InputError(f'network.name: "{name}" is unknown. {suggest(name, known)}')
    entry = NETWORKS[name]
    given = {each.split("/")[0]: axis for axis, names in plan.columns.items() for each in names}
    for feature_set, axis in given.items():
        if not {feature_set, axis} & {entry.needs, *entry.also_reads}:
            raise InputError(
                f'the network "{name}" reads "{entry.needs}" features, but the set '
                f'"{feature_set}" gives "{axis}" features. Change features.sets or network.name.'
            )
    if len(plan.columns.get(SAMPLES, ())) > 1:
        raise InputError("features.sets: two sets give the raw samples. Keep one.")
    if plan.study.signal.window_samples < entry.shortest_window:
        raise InputError(
            f'the network "{name}" needs windows of {entry.shortest_window} samples or more. '
            "Raise signal.window_s or signal.rate_hz."
        )
    if entry.needs not in {*given, *given.values()}:
        raise InputError(
            f'the network "{name}" needs "{entry.needs}" features, which none of its sets gives. '
            "Add one to features.sets."
        )


def _check_sandwich(plan: Plan) -> None:
    study, sandwich, federation = plan.study, plan.study.sandwich, plan.study.federation
    if network_entry(study).is_sandwich != (sandwich is not None):
        raise InputError(
            'the networks "shallow" and "inception" go with [sandwich], and it with no other. '
            "Choose a sandwich method, or change network.name."
        )
    if sandwich is None:
        return
    if sandwich.alignment == "mmd" and not study.splits:
        raise InputError(
            'sandwich.alignment = "mmd" compares the sites\' features, which never meet when only '
            'weights are exchanged. Set sandwich.exchange = "activations", or another alignment.'
        )
    unaveraged = "the coordinator trains the middle itself, so no update is averaged"
    for setting, is_set, reason in [
        ("start_from", study.start_from, "a model file holds one site's layers, or none"),
        (
            "training.personalise_steps",
            study.training.personalise_steps,
            "each site's model is its own already",
        ),
        (
            "training.freeze_encoder",
            study.training.freeze_encoder,
            "a site's layers start untrained",
        ),
        (
            "federation.strategy",
            federation.strategy in ("fedprox", "scaffold"),
            "it corrects the drift of a network that all sites share",
        ),
        ("federation.strategy", study.splits and federation.strategy != "fedavg", unaveraged),
        ("federation.strategy", federation.is_buffered, "a site's layers fit one round's middle"),
        ("federation.bits", study.splits and federation.bits == 8, unaveraged),
        ("federation.weighting", study.splits and federation.weighting != "equal", unaveraged),
        ("federation.clip_norm", study.splits and federation.clip_norm, unaveraged),
        (
            "federation.fraction",
            study.splits and federation.fraction < 1,
            "every site that is there takes part in a step",
        ),
    ]:
        if is_set:
            raise InputError(f"{setting} does not go with this sandwich: {reason}. Leave it out.")


def _check_detector(plan: Plan) -> None:
    study, training = plan.study, plan.study.training
    for key in ("hard_negatives", "synthetic", "invisible"):
        if getattr(training, key) and (study.events is None or study.background is None):
            raise InputError(
                f"training.{key} is for a detector, which has [events] and a class of unlabelled "
                f"time. Add those, or set training.{key} = 0."
            )
        if getattr(training, key) and study.sandwich:
            raise InputError(f"training.{key} does not go with a sandwich. Set it to 0.")
    by_window = plan.columns.keys() == {"channels"} and not network_entry(study).remembers
    if training.synthetic and not by_window:
        raise InputError(
            "training.synthetic: its examples are single channels, for a network that reads only "
            '"channels" features and has no memory. Set training.synthetic = 0.'
        )
    if study.sandwich and (study.has_alarm_budget or training.windows_per_step):
        raise InputError(
            "events.false_alarms_per_day and training.windows_per_step do not go with a sandwich. "
            "Set them to 0. `nasion tune` calibrates each site's own model afterwards."
        )


def _check_pretraining(plan: Plan) -> None:
    pretraining, network = plan.study.pretraining, plan.study.network.name
    if not pretraining.rounds:
        return
    fitting = [name for name, entry in OBJECTIVES.items() if network in entry.networks]
    if pretraining.objective is not None:
        _require_known("pretraining.objective", pretraining.objective, OBJECTIVES)
    if pretraining.objective not in fitting:
        advice = f'pretraining.objective = "{fitting[0]}"' if fitting else "pretraining.rounds = 0"
        wanted = f'with "{pretraining.objective}"' if pretraining.objective else "as it stands"
        raise InputError(f'the network "{network}" cannot be pretrained {wanted}. Set {advice}.')


def _check_augmentations(plan: Plan) -> None:
    study, training = plan.study, plan.study.training
    used = {"training": training.augmentations}
    if study.pretraining.rounds:
        used["pretraining"] = study.pretraining.augmentations
    for section, names in used.items():
        key = f"{section}.augmentations"
        for name in names:
            _require_known(key, name, WAVEFORM_AUGMENTATIONS)
        if names and SAMPLES not in plan.columns:
            raise InputError(
                f'{key}: these change raw samples, which the network "{study.network.name}" '
                f"does not read. Set {key} = []."
            )
        if "channel-permutation" in names and (training.mirror or study.task == "imagery"):
            raise InputError(
                f'{key}: "channel-permutation" destroys left against right, which this study '
                "must tell apart. Leave it out."
            )
    if has_fixed_width(study) and (training.most_channels or training.synthetic):
        raise InputError(
            "training.most_channels and training.synthetic change the number of channels, which "
            "signal.channels has fixed for this plug-in. Leave them out."
        )
    if training.mirror:
        check_mirror(plan)


def _check_mixing(plan: Plan) -> None:
    study, mixup = plan.study, plan.study.training.mixup
    _require_known("training.mixup", mixup, ["none", *MIXUPS])
    if mixup != "none" and SAMPLES in plan.columns:
        raise InputError(
            'training.mixup: the mixups are for features, not raw samples. Set it to "none".'
        )
    check_mixup(plan)
    if not study.adaptation.targets:
        return
    if mixup == "none":
        raise InputError(
            "adaptation.targets: their averages are used only by mixing with them. "
            "Set training.mixup, or name no target."
        )
    if network_entry(study).remembers:
        raise InputError(
            f'adaptation.targets: the network "{study.network.name}" learns from windows in a '
            "row, and averages have no order. Use another network, or name no target."
        )
    if plan.columns.keys() != {"vector"} and not study.signal.channels:
        raise InputError(
            "adaptation.targets: a target's averages must have the same channels as every other "
            "site's windows. Fix them in signal.channels."
        )
