"""Whose recording a file is taken to be, and when that is only a guess."""

import re
from pathlib import PurePosixPath

import pytest

from nasion_edge.recordings.subjects import Subjects


def read(paths, **options):
    paths = [PurePosixPath(path) for path in paths.split()]
    subjects = Subjects(paths, **options)
    return [subjects.of(path) for path in paths]


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("edf/train/aaaaaaab/s001_2010/01_tcp_ar/aaaaaaab_s001_t000.edf", "aaaaaaab"),
        ("train/01_tcp_ar/002/00000254/s005_2010_11_15/00000254_s005_t000.edf", "00000254"),
        ("eval/abnormal/01_tcp_ar/aaaaabdo_s003_t000.edf", "aaaaabdo"),
        ("00_epilepsy/aaaaaanr/s001_2003/02_tcp_le/a.edf", "aaaaaanr"),
        ("patients/ab1/night.edf Healthy_Controls/cd2/night.edf", "ab1 cd2"),
        ("Data/Kontrollen/meier/a.edf", "meier"),
        ("meier/night1/a.edf meier/2024-03-01/a.edf meier/visit_2/eeg/a.edf", "meier meier meier"),
        ("chb01/chb01_03.edf chb01/chb01_04.edf p2/left/a.edf", "chb01 chb01 p2"),
        ("epilepsy03/rest.edf control06/rest.edf", "epilepsy03 control06"),
        ("2019/a.edf", "2019"),
    ],
)
def test_the_person_is_found_below_any_groups(paths, names):
    assert [(each.name, each.doubt) for each in read(paths)] == [(n, "") for n in names.split()]


@pytest.mark.parametrize(
    "paths",
    [
        "ward3/meier/a.edf ward3/huber/a.edf",
        "2019/p1/a.edf 2019/p2/a.edf",
        "患者/a/n.edf 患者/b/n.edf",
        "ward3/p1.edf ward3/p2.edf",
        "patients/01/a.edf controls/01/a.edf",
        "night1/meier.edf night1/huber.edf",
    ],
)
def test_another_plausible_reading_makes_a_guess_that_either_offered_pattern_settles(paths):
    first, second = read(paths, file_is_subject=True)
    assert first.doubt and second.doubt
    same, apart = re.findall("'(.+?)'[ ,]", first.doubt)
    for pattern, count in [(same, 1), (apart, 2)]:
        settled = read(paths, pattern=pattern)
        assert (len({each.name for each in settled}), {each.doubt for each in settled}) == (
            count,
            {""},
        )


def test_files_that_lie_in_a_group_are_each_a_guess():
    paths = "patients/01.edf controls/01.edf"
    assert len({each.name for each in read(paths) if each.doubt}) == 2
    assert not any(each.doubt for each in read(paths, file_is_subject=True))


@pytest.mark.parametrize("options", [{}, {"file_is_subject": True}, {"pattern": "^([^/]+)/"}])
def test_a_stay_without_a_name_stays_a_guess_whatever_is_confirmed(options):
    assert "without a name" in read("unnamed-0301/a.bdf", **options)[0].doubt
