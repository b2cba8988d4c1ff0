"""What one channel label says, whatever the vendor wrapped it in."""

import re

from nasion_protos.base.electrodes import electrode_named
from nasion_protos.base.text import folded

Pair = tuple[str, str | None]
"""An electrode and its reference, as in `Channel`."""

_LONGEST_LABEL = 80
_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")
_UNIT = re.compile(r"(\s*[(\[]\s*[μumn]?v\s*[)\]]|[ _][μumn]v)$")
_PREFIX = re.compile(r"^(?:(?:eeg|pol|raw)(?:[ ._:-]+|(?=[a-z])))+")
_SUFFIX = re.compile(r"[ ._:-]+eeg$")
_COPY_NUMBER = re.compile(r"-[01]$")  # MNE numbers repeated labels: T8-P8-0, T8-P8-1
_BETWEEN = re.compile(r"[ .]*[-:/_][ .]*|[ .]+")

_COMMON_REFERENCES = (
    (r"r[e]?f|reference|org|g2|cref|com", None),
    (r"av[eg]?|aver(age)?|ar|car|avg?r(ef)?", "average"),
    (r"le|linked[ -]?ears?|a1[ +&/,]*a2|a2[+&]?a1|a12|aa|\(a1\+a2\)/2", "linked-ears"),
    (r"lm|linked[ -]?mastoids?|m1[ +&/,]*m2|m2[+&]?m1|m12|\(m1\+m2\)/2", "linked-mastoids"),
)
_NUMBERED_REFERENCE = re.compile(r"(ref|cs|avg?)\d")

TRIGGER = "trigger"
NOT_EEG = "not EEG"
_OTHER_SIGNALS = {
    TRIGGER: r"status|d?trig(ger)?s?|trg|sti|stim(ulus)?|marker(s|valueint|hardware)?|mkr?|events?",
    "ECG": r"e[ck]g[lr]?|heart",
    "EOG": r"[hvlrib]?eog[hvlr]?|[hv]eog?[lru]?|[hv]eog[a-z]+|[lr]oc|[lr][ul][ec]c?|eyes?",
    "EMG": r"[lr]?emg[lr]?|chin|submental|[lr]?legs?|tib(ial(is)?)?|[lr]at",
    "breathing": r"resp\w*|(air)?flow|thor(ax|acic)?|chest|abd(o|omen|ominal)?|snore|nasal|(et)?co",
    "pulse or oxygen": r"s[ap]o|osat|hr|pr|pulse(rate)?|pleth?|ppg|ibi",
    "motion": r"acc(el(erometer)?)?[xyz]?|gyro?(scope)?[xyz]?|position|body",
    NOT_EEG: (
        r"aux|misc|dc|gsr|eda|temp(erature)?|pho(tic)?|analog|digital|battery|counter|index|"
        r"time(stamps?)?|impedance|bursts|suppr|vns|meg|seeg|ecog|dbs|cq|other|unused|"
        r"eq|rawcq|interpolated|sync|marker(index|type)|highbitflex|saturationflag"
    ),
}
_EEG_KINDS = {"", "eeg", "exg", "n/a", "na", "unknown", "signal", "data"}


def bare(label: str) -> str:
    """A label in lower case, without its padding, unit and vendor's prefix or suffix."""
    text = folded(label[:_LONGEST_LABEL].replace("\0", " ")).translate(_DASHES).strip(" ._'\"")
    return _SUFFIX.sub("", _PREFIX.sub("", _UNIT.sub("", text))).strip(" ._")


def pair_in(label: str) -> Pair | None:
    """The electrode and reference that a label names, if all of it is understood."""
    text = _COPY_NUMBER.sub("", bare(label)).strip(" ._")
    if electrode := electrode_named(text):
        return electrode, None
    if bracketed := re.fullmatch(r"(\w+) ?\((.+)\)", text):
        splits = [(bracketed[1], bracketed[2])]
    elif between := _BETWEEN.search(text):
        splits = [(text[: between.start()], _PREFIX.sub("", text[between.end() :]))]
    else:  # sleep laboratories write C3M2
        splits = [(text[:at], text[at:]) for at in range(2, len(text) - 1)]
    pairs = {pair for first, second in splits if (pair := _pair(first, second))}
    return pairs.pop() if len(pairs) == 1 else None


def reference_named(text: str) -> str | None:
    """The electrode or common reference that a text names, if it is understood."""
    pair = _pair("Cz", re.sub(r"^common | ref(erence)?$", "", bare(text)))
    return pair[1] if pair else None


def _pair(first: str, second: str) -> Pair | None:
    electrode = electrode_named(first)
    if electrode is None:
        return None
    if reference := electrode_named(second):
        return electrode, reference
    for pattern, name in _COMMON_REFERENCES:
        if re.fullmatch(pattern, second):
            return electrode, name
    return (electrode, second) if _NUMBERED_REFERENCE.fullmatch(second) else None


def other_signal(label: str) -> str | None:
    """What a label says that its channel is, if that is not EEG."""
    words = re.findall(r"[^\W\d_]+", bare(label))
    for name, pattern in _OTHER_SIGNALS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return name
    return None if re.search(r"[^\W_]", label) else "placeholder"


def other_kind(kind: str | None) -> str | None:
    """What a declared type says that its channel is, if that is not EEG."""
    if folded(kind or "") in _EEG_KINDS:
        return None
    return other_signal(kind or "") or NOT_EEG
