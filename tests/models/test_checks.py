import pytest

from nasion.simulation.studies import load_study
from nasion_protos.base.errors import InputError
from nasion_protos.study.presets import METHODS, TASKS


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("method", METHODS)
def test_one_line_chooses_any_method_for_any_task(task, method):
    assert load_study(task, method=method).method == method


@pytest.mark.parametrize(
    ("task", "method", "overrides", "reason"),
    [
        ("seizure", "channel-set", "network.name=cnn", 'reads "entropy-grid" features'),
        ("seizure", "graph-lstm", "features.sets=[riemann-adjacency]", 'needs "channels"'),
        ("seizure", "graph-lstm", "features.sets=[temporal,stream-b]", 'the set "stream-b"'),
        ("seizure", "mixeeg", "pretraining.rounds=2", "pretraining.rounds = 0"),
        ("seizure", "channel-set", "pretraining.rounds=2", 'objective = "masked-features"'),
        ("seizure", "graph-lstm", "pretraining.objective=hfmca", 'pretrained with "hfmca"'),
        ("seizure", "hfmca", "pretraining.objective=hfcma", '"hfmca"'),
        ("seizure", "hfmca", "training.mixup=linear", "not raw samples"),
        ("seizure", "mixeeg", "training.mixup=liner", '"linear"'),
        ("seizure", "mixeeg", "training.augmentations=[temporal-mask]", "change raw samples"),
        ("imagery", "hfmca", "training.augmentations=[channel-permutation]", "left against right"),
        ("imagery", "tangent", "training.mixup=bands-split", "do not have bands"),
        (
            "imagery",
            "mixeeg",
            "training.mixup=bands-split signal.band_hz=[8,26]",
            "bands from both",
        ),
        ("imagery", "tangent", "training.mixup=random-channels", "one channel or region"),
        ("seizure", "montagefl", "training.mixup=hemispheres", "one side of the head"),
        ("imagery", "channel-set", "training.mirror=[left,right]", "cannot tell left from right"),
        ("imagery", "tangent", "signal.channels=[C3,Cz]", "no mirror image"),
        ("imagery", "tangent", "training.mirror=[left,up]", "two of the classes"),
        ("imagery", "tangent", "features.leading_s=[3]", "shorter than signal.window_s"),
        ("workload", "mixeeg", "adaptation.targets=[a] training.mixup=none", "only by mixing"),
        ("seizure", "graph-lstm", "adaptation.targets=[a] training.mixup=linear", "no order"),
        ("seizure", "channel-set", "adaptation.targets=[a] training.mixup=linear", "same channels"),
        ("workload", "mixeeg", "adaptation.averaged=1", "adaptation.averaged"),
        ("imagery", "sandwich", "network.name=waveform", "go with [sandwich]"),
        ("imagery", "hfmca", "network.name=shallow", "go with [sandwich]"),
        ("imagery", "sandwich", "signal.window_s=0.5", "99 samples or more"),
        ("imagery", "sandwich", "features.sets=[samples,trial]", "Keep one"),
        ("imagery", "sandwich", "federation.strategy=median", "no update is averaged"),
        ("imagery", "sandwich", "federation.fraction=0.5", "takes part in a step"),
        ("imagery", "sandwich", "training.personalise_steps=5", "its own already"),
        ("imagery", "sandwich-averaged", "sandwich.alignment=mmd", "never meet"),
        ("imagery", "sandwich-averaged", "federation.strategy=scaffold", "all sites share"),
        ("seizure", "sandwich-averaged", "privacy.epsilon=8", "batch norm"),
        ("seizure", "hfmca", "privacy.epsilon=8", "pretraining.rounds = 0"),
        ("seizure", "mixeeg", "privacy.epsilon=8", "mixup ties"),
        ("seizure", "mixeeg", "privacy.epsilon=8 adaptation.targets=[a]", "without noise"),
        ("seizure", "channel-set", "privacy.epsilon=8 federation.weighting=size", "size away"),
        ("seizure", "channel-set", "privacy.epsilon=8 federation.holdout=0.2", "without noise"),
        ("seizure", "channel-set", "privacy.unit=window", "stays off without"),
        (
            *("seizure", "graph-lstm"),
            *("privacy.epsilon=8 privacy.unit=window pretraining.rounds=0", "many windows"),
        ),
        ("seizure", "sandwich", "privacy.secure_aggregation=true", "activations"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused_with_the_reason(
    task, method, overrides, reason
):
    with pytest.raises(InputError) as refusal:
        load_study(task, method=method, overrides=overrides.split())
    assert reason in str(refusal.value)
