import pytest

from nasion_protos.base.errors import InputError
from nasion_protos.study.file import read_study, study_as_toml
from tests.support.labelled_files import SAVED_AS, write

CLEAN = """task = "seizure"
method = "channel-set"

[labels]
seizure = ["crise épileptique", "sz_*"]

[signal]
montage = "native"

[training]
learning_rate = 0.01

[federation]
strategy = "fedavg"
rounds = 30

[events]
label = "seizure"
"""


@pytest.fixture
def study_in(tmp_path):
    return lambda content, **options: read_study(write(tmp_path / "s.toml", content), **options)


def test_the_file_lies_over_its_task_and_overrides_lie_over_the_file(study_in):
    study = study_in(CLEAN, overrides=["federation.rounds=7", "signal.band_hz=[1, 20]"], seed=3)
    assert study.labels == {"background": (), "seizure": ("crise épileptique", "sz_*")}
    assert (study.training.learning_rate, study.federation.rounds) == (0.01, 7)
    assert (study.signal.band_hz, study.signal.montage, study.seed) == ((1, 20), "native", 3)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_study_is_the_same_however_it_was_saved(study_in, form):
    assert study_in(SAVED_AS[form](CLEAN)) == study_in(CLEAN)


@pytest.mark.parametrize("case", [str.upper, str.title])
def test_letter_case_of_keys_and_choices_does_not_matter(study_in, case):
    texts = '["crise épileptique", "sz_*"]'
    assert study_in(case(CLEAN).replace(case(texts), texts)) == study_in(CLEAN)


def test_an_override_in_another_case_replaces_the_setting(study_in):
    study = study_in(CLEAN, overrides=["Federation.Rounds=5", "labels.SEIZURE=[fit, “absence”]"])
    assert study.federation.rounds == 5
    assert study.labels == {"background": (), "seizure": ("fit", "absence")}


def test_a_new_class_keeps_its_own_spelling_and_may_use_trigger_codes(study_in):
    study = study_in("[labels]\nAD = [769]\nControl = []\n")
    assert study.labels == {"AD": ("769",), "Control": ()}


def test_a_resolved_study_reads_back_as_itself(study_in):
    study = study_in(CLEAN)
    assert study_in(study_as_toml(study)) == study


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("[federation]\nround = 3", 'unknown key "federation.round". Did you mean "rounds"'),
        ("Rounds = 3", r"belongs under \[federation\]"),
        ("[signal]\nseed = 3", "belongs at the top"),
        ("[federation]\nrounds = 3\nRounds = 4", '"federation.rounds" is given twice'),
        ("[federation]\nrounds = true", "federation.rounds = true: should be a number"),
        ("[federation]\nrounds = 2.5", "whole number"),
        ("[training]\nlearning_rate = 0,01", "line 3.*decimal point"),
        ('[training]\nlearning_rate = "0,01"', "learning_rate.*decimal point"),
        ("[signal]\nband_hz = [0,5, 30]", "band_hz.*write decimals as 0.5"),
        ("method = “channel-set”", "line 2.*curly quotes"),
        ('method = "chanel-set"', 'Did you mean "channel-set"'),
        ('[labels]\nseizure = "sz"', "labels.seizure.*square brackets"),
        ('[labels]\nfit = ["a"]\nFit = ["b"]', "are one name"),
        ("[labels]\npre = {Before = ['sz'], to = 60}", 'Did you mean "to_s"'),
        ("labels = 3", "labels.*table"),
    ],
)
def test_a_mistake_is_named_with_its_cause(study_in, addition, message):
    with pytest.raises(InputError, match=message):
        study_in(f'task = "seizure"\n{addition}\n')


def test_a_study_without_a_task_is_told_what_to_add(study_in):
    with pytest.raises(InputError, match="names no task"):
        study_in("")
    with pytest.raises(InputError, match="belongs at the top"):
        study_in('[federation]\nrounds = 3\ntask = "seizure"')


def test_a_misspelt_task_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "seizure"'):
        read_study("siezure")
