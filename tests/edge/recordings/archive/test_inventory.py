"""No file of a data folder is passed over in silence."""

import json

from tests.support import format_writers
from tests.support.commands import nasion
from tests.support.labelled_files import write, write_eeg

GROUPS = {
    "used": "labels.csv nasion.toml p1/night.edf p2/a.lay p2/a.dat",
    "irrelevant": ".DS_Store README.txt p1/night.mp4 protocol.pdf",
    "skipped": "p3/x.trc p4/y.erd p4/y.ent p5/z.ezdata",
    "unused": "p1/night.fif p1/other.tse p6/lost.vmrk more.zip p1/thing.xyz",
}


def test_inspect_puts_every_file_in_one_group_and_says_what_to_do(tmp_path):
    for name in " ".join(GROUPS.values()).split():
        write(tmp_path / name, "# made up")
    write_eeg(tmp_path / "p1" / "night.edf", 30)
    format_writers.persyst(tmp_path / "p2" / "a.lay", format_writers.noise())
    write(tmp_path / "labels.csv", "file,start,end,label\nnight,12,22,seizure")

    files = json.loads(nasion("inspect", tmp_path, "--json").stdout)["files"]
    expected = {name: group for group, names in GROUPS.items() for name in names.split()}
    assert {each["path"]: each["group"] for each in files} == expected
    shown = nasion("inspect", tmp_path).stdout
    for name in GROUPS["unused"].split():
        assert f"{tmp_path / name}: not used." in shown
    for system in ("Micromed", "Natus", "Cadwell"):
        assert f"({system}) cannot be read. In " in shown
