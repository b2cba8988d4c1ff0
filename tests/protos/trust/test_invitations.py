import re
import textwrap
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives import serialization
from hypothesis import given
from hypothesis import strategies as st

from nasion_coordinator.state.authority import new_authority
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import Invitation, key_bytes, load_key, new_key, parse_invitation

AUTHORITY, KEY = new_authority(), new_key()
CERTIFICATE = AUTHORITY.certify_invitation("zürich", KEY, timedelta(hours=1))
INVITATION = Invitation("zürich", "[::1]:50051", AUTHORITY.certificate, CERTIFICATE, KEY)
LINE = INVITATION.as_line()
WRAPPED = textwrap.wrap(LINE, 72, break_on_hyphens=False)


def assert_is_the_invitation(found):
    assert replace(found, key=KEY) == INVITATION
    assert key_bytes(found.key) == key_bytes(KEY)


def test_an_invitation_is_one_word_that_no_shell_changes():
    assert re.fullmatch(r"[a-z][A-Za-z0-9_-]+", LINE)


@pytest.mark.parametrize(
    "pasted",
    [
        pytest.param(LINE, id="plain"),
        pytest.param(f"\ufeff{LINE}\r\n", id="from Notepad"),
        pytest.param(f' "{LINE}" ', id="in quotes"),
        pytest.param(f"“{LINE}”", id="in a word processor's quotes"),
        pytest.param(f"`{LINE}`", id="from a chat"),
        pytest.param("\r\n".join(WRAPPED), id="wrapped"),
        pytest.param("".join(f"> {part}\n" for part in WRAPPED), id="in a reply"),
        pytest.param("\u200b".join(WRAPPED), id="with invisible breaks"),
    ],
)
def test_an_invitation_survives_being_passed_on(pasted):
    assert_is_the_invitation(parse_invitation(pasted))


@given(st.one_of(st.text(), st.integers(0, 800).map(lambda length: LINE[:length])))
def test_other_text_or_a_part_of_the_line_gets_one_message(text):
    with pytest.raises(InputError, match="Paste the whole line"):
        parse_invitation(text)


@given(st.integers(0, 800), st.characters())
def test_a_changed_character_never_gives_another_invitation(place, character):
    with suppress(InputError):
        assert_is_the_invitation(parse_invitation(LINE[:place] + character + LINE[place + 1 :]))


def test_an_invitation_without_a_port_is_refused():
    with pytest.raises(InputError, match="damaged"):
        parse_invitation(replace(INVITATION, address="localhost").as_line())


def test_a_key_with_a_password_counts_as_unreadable():
    locked = KEY.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"test"),
    )
    with pytest.raises(ValueError, match="encrypted"):
        load_key(locked)
