import pytest

from nasion.simulation.studies import load_study
from nasion_protos.study.claims import privacy_summary
from nasion_protos.study.protections import secured


@pytest.mark.parametrize(
    ("sites", "overrides", "said"),
    [
        (3, "", "on."),
        (0, "federation.min_sites=3", "on."),
        (3, "federation.strategy=scaffold federation.weighting=size", "on."),
        (3, "method=sandwich-averaged", "on."),
        (10, "federation.fraction=0.3", "on."),
        (2, "", "needs 3 to 256 sites"),
        (300, "", "needs 3 to 256 sites"),
        (10, "federation.fraction=0.2", "needs 3 to 256 sites"),
        (3, "method=mixeeg adaptation.targets=[a]", "needs 3 to 256 sites"),
        (3, "federation.strategy=median", '"median" must see'),
        (3, "federation.clip_norm=1", "clip_norm must see"),
        (3, "method=sandwich", "activations"),
        (3, "privacy.secure_aggregation=false", "the study turns it off"),
    ],
)
def test_secure_aggregation_is_on_where_it_can_be_and_the_summary_says_why_not(
    sites, overrides, said
):
    study = secured(load_study("seizure", overrides=overrides.split()), sites)
    assert said in privacy_summary(study)[0]
    assert bool(study.privacy.secure_aggregation) == (said == "on.")


def test_privacy_for_windows_comes_with_a_warning():
    study = load_study("seizure", overrides=["privacy.epsilon=8", "privacy.unit=window"])
    assert "overlapping windows and the baseline" in privacy_summary(study)[1]
