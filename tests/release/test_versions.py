"""Which version a study needs."""

from typing import Annotated

import pytest
from hypothesis import given
from hypothesis import strategies as st
from packaging.version import Version

from nasion.simulation.studies import load_study
from nasion_protos.study import versions
from nasion_protos.study.schema import EVERY_KEY, Section
from nasion_protos.study.versions import (
    FIRST_VERSION,
    Since,
    is_older,
    newer_settings,
    plain_version,
    version_needed,
)

numbers = st.tuples(*[st.integers(0, 12)] * 3).map(lambda each: ".".join(map(str, each)))


class Inner(Section):
    old: int = 1
    names: tuple[str, ...] = ()
    second: Annotated[float, Since("0.2.0")] = 0.0
    tenth: Annotated[tuple[str, ...], Since("0.10.0")] = ()


class Outer(Section):
    inner: Inner = Inner()
    optional: Inner | None = None
    table: Annotated[Inner | None, Since("0.3.0")] = None


@given(numbers, numbers)
def test_versions_are_ordered_as_pip_orders_them(one, other):
    assert is_older(one, other) == (Version(one) < Version(other))


@given(st.text() | st.from_regex(r"\d+\.\d+\.\d+\n?", fullmatch=True))
def test_whatever_a_peer_says_can_be_compared_and_shown(said):
    version = plain_version(said)
    assert version in (said, FIRST_VERSION)
    assert version.isascii() and version.isprintable() and len(version) <= 14
    assert not is_older(version, version)


def test_a_site_that_names_no_version_runs_the_first():
    assert (plain_version(""), plain_version("0.12.3")) == (FIRST_VERSION, "0.12.3")


def test_a_newer_key_at_its_default_stays_out_of_the_json_even_if_it_was_typed():
    typed = Outer(inner={"old": 2, "second": 0, "tenth": []}, table=None)
    assert typed.model_dump_json() == '{"inner":{"old":2,"names":[]},"optional":null}'
    assert version_needed(typed) == FIRST_VERSION
    assert {"second", "tenth"} < typed.model_dump(context=EVERY_KEY)["inner"].keys()


@pytest.mark.parametrize(
    ("settings", "newer", "needed"),
    [
        ({"inner": {"second": 1}}, {"inner.second": "0.2.0"}, "0.2.0"),
        ({"optional": {"second": 1}}, {"optional.second": "0.2.0"}, "0.2.0"),
        ({"table": {}}, {"table": "0.3.0"}, "0.3.0"),
        (
            {"inner": {"second": 1, "tenth": ["a"]}},
            {"inner.second": "0.2.0", "inner.tenth": "0.10.0"},
            "0.10.0",
        ),
    ],
)
def test_a_newer_key_in_use_travels_and_sets_the_version(settings, newer, needed):
    study = Outer(**settings)
    assert (newer_settings(study), version_needed(study)) == (newer, needed)
    assert Outer.model_validate_json(study.model_dump_json()) == study


def test_a_newer_name_under_an_old_key_sets_the_version(monkeypatch):
    names = {("inner.names", "later"): "0.4.0", ("inner.names", "soon"): "0.2.0"}
    monkeypatch.setattr(versions, "_NAMES_SINCE", names)
    assert version_needed(Outer(inner={"names": ["first"]})) == FIRST_VERSION
    assert version_needed(Outer(inner={"names": ["later", "first", "soon"]})) == "0.4.0"


@pytest.mark.parametrize("task", ["workload", "imagery"])
def test_the_tasks_that_did_not_change_suit_every_site(task):
    assert version_needed(load_study(task)) == FIRST_VERSION
