import re

import numpy as np
import pytest

from nasion_edge.recordings.reading import recording_paths
from nasion_protos.base.errors import InputError
from tests.support.format_writers import events_of, noise, opened, samples_of

SAMPLES = noise(3, 5, 250).round(2)
HEADER = "Time,Fp1,C3,O2\n"


def table(header=HEADER, time=lambda n: f"{n / 250:.3f}", rows=range(1250)):
    cells = ([*([time(n)] if time else []), *map(str, SAMPLES[:, n])] for n in rows)
    return header + "".join(",".join(row) + "\n" for row in cells)


def saved(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / "a.csv"


def european(text):
    return text.replace(",", ";").replace(".", ",")


def clock(n):
    second = (86_398 + n / 250) % 86_400
    return f"{second // 3600:02.0f}:{second // 60 % 60:02.0f}:{second % 60:06.3f}"


CLEAN = table()
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": table("Zeit [s],Fp1 [µV],C3 [µV],O2 [µV]\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": european(CLEAN),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces": CLEAN.replace(",", "   "),
    "stated delimiter": "sep=;\n" + european(CLEAN),
    "upper case": CLEAN.upper(),
    "title rows": "Ward 3, bed 2,,\n2024,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n1.", "\n,,,\n\n1.") + ",,,\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "no last line end": CLEAN.strip(),
    "row of units": table(HEADER + "ms,uV,uV,uV\n", lambda n: str(4 * n)),
    "repeated header": CLEAN.replace("\n2.000", f"\n{HEADER}2.000"),
    "pandas index": table("," + HEADER, lambda n: f"{n},{n / 250}"),
    "milliseconds": table("time_ms,Fp1,C3,O2\n", lambda n: str(4 * n)),
    "Unix milliseconds": table(time=lambda n: str(1_700_000_000_000 + 4 * n)),
    "clock across midnight": table(time=clock),
    "ISO dates": table(time=lambda n: f"2024-01-{30 + (n >= 500)} {clock(n)}"),
    "stated rate": table("# Sampling rate: 250 Hz\nFp1,C3,O2\n", None),
    "stated rate in cells": table("Sample Rate,250,\nFp1,C3,O2\n", None),
    "coarse times": table(time=lambda n: f"{n / 250:.2f}"),
    "minus signs": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_result(tmp_path, variant):
    path = saved(tmp_path, VARIANTS[variant])
    recording = opened(path)
    assert [channel.electrode for channel in recording.channels] == ["Fp1", "C3", "O2"]
    assert (recording.rate_hz, recording.duration_s) == (250, 5)
    np.testing.assert_array_equal(samples_of(recording), SAMPLES)
    assert recording_paths([path]) == [path]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("Fp1,C3,O2\n", None), "no time column and states no rate"),
        (table(time=lambda n: str(4 * n)), "may be seconds, milliseconds or samples"),
        (table("# rate = 500\n" + HEADER), "does not advance at 500 Hz"),
        (CLEAN.replace(".", ","), "4 headings stand over rows of 8 cells"),
        ("fs=250\nFp1;C3\n" + "1.234;12.500\n" * 300, "decimals or for thousands"),
        (european(CLEAN).replace("\n4,000;", "\n4,000;1.0"), "line 1002: .* not a number"),
        (CLEAN.replace("\n4.000,", "\n4.000,,"), "line 1002: 5 cells"),
        (CLEAN.replace("\n0.400,", "\n0.400,x"), "line 102: .* not a number"),
        (CLEAN.replace("\n4.000,", "\nsoon,"), 'line 1002: "soon" is not a time'),
        (CLEAN.replace("\n0.000,", "\n#DIV/0!,"), 'line 2: "#DIV/0!" is not a time'),
        (table(rows=[*range(600), *range(600)]), "backwards at sample 601"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "",
)
def test_an_ambiguous_or_broken_file_is_listed_and_its_fault_named(tmp_path, content, cause):
    path = saved(tmp_path, content)
    assert recording_paths([path]) == [path]
    with pytest.raises(InputError, match=cause):
        samples_of(opened(path))


def test_a_given_rate_and_channel_map_serve_a_file_of_bare_numbers(tmp_path):
    recording = opened(saved(tmp_path, table("", None)), rate_hz=125, channels={"Ch2": "C3"})
    assert recording.duration_s == 10
    np.testing.assert_array_equal(samples_of(recording), SAMPLES[1:2])


@pytest.mark.parametrize("rate_hz", [256, 173.61, 499.9, 2048])
def test_the_rate_is_the_roundest_that_rounded_times_allow(tmp_path, rate_hz):
    path = saved(tmp_path, table(time=lambda n: f"{n / rate_hz:.5f}"))
    assert opened(path).rate_hz == rate_hz


def test_missing_rows_are_a_gap_and_missing_cells_are_nan(tmp_path):
    text = table(rows=[*range(500), *range(501, 1250)])
    recording = opened(saved(tmp_path, text.replace(f"\n0.004,{SAMPLES[0, 1]}", "\n0.004,")))
    first, second = recording.blocks()
    assert (second.start_s, second.after_gap, recording.duration_s) == (2.004, True, 5)
    assert np.argwhere(np.isnan(first.samples)).tolist() == [[0, 1]]


@pytest.mark.parametrize("row", [0, 700])
def test_a_row_that_begins_with_a_spreadsheets_missing_value_is_no_comment(tmp_path, row):
    lines = table("Fp1,C3,O2\n", None).splitlines()
    lines[1 + row] = "#N/A," + lines[1 + row].partition(",")[2]
    expected = SAMPLES.copy()
    expected[0, row] = np.nan
    recording = opened(saved(tmp_path, "\n".join(lines)), rate_hz=250)
    np.testing.assert_array_equal(samples_of(recording), expected)


@pytest.mark.parametrize("row", [10, 1200])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_marker_keeps_its_accents_and_a_guessed_code_page_is_noted(tmp_path, encoding, row):
    # Padded, so that row 1200 lies beyond the part from which the encoding is judged.
    marker = "Anfälle\0"
    text = table("label," + HEADER, lambda n: f"{marker * (n == row):60},{n / 250}")
    recording = opened(saved(tmp_path, text.encode(encoding)))
    assert events_of(recording) == [(row / 250, 0, "Anfälle")]
    assert any("Windows-1252" in note for note in recording.notes) == (encoding == "cp1252")


def test_a_column_of_labels_gives_spans(tmp_path):
    text = table("label," + HEADER, lambda n: f"{'seizure' * (250 <= n < 750)},{n / 250}")
    assert events_of(opened(saved(tmp_path, text))) == [(1, 2, "seizure")]


def test_openbci_bursts_are_not_gaps_and_its_offsets_are_not_implausible(tmp_path):
    top = "%OpenBCI Raw EEG Data\n%Number of channels = 3\n%Sample Rate = 250.0 Hz\n"
    rows = (
        f"{n % 256}, {a + 6e4}, {b - 5e4}, {c}, 0.0, 0.4, 0.2, {clock(n - n % 120)}\n"
        for n, (a, b, c) in enumerate(SAMPLES.T)
    )
    recording = opened(saved(tmp_path, top + "".join(rows)), channels={"EXG Channel 1": "C3"})
    assert (recording.rate_hz, recording.duration_s, recording.notes) == (250, 5, ())
    np.testing.assert_allclose(samples_of(recording), SAMPLES[1:2] - 5e4)
