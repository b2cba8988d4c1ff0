import numpy as np
import pytest

from nasion.demo.synthetic import synthesize
from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support import format_writers as write
from tests.support.commands import nasion
from tests.support.models_for_tests import write_model

OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


@pytest.mark.filterwarnings("ignore:Encountered unsupported voltage units")
def test_one_recording_gives_the_same_predictions_however_it_was_saved(tmp_path):
    samples = synthesize(TEN_TWENTY, 256, 30, seizures=[(15, 10)], seed=1)
    writers = {"edf": write.edf, "bdf": write.edf, "vhdr": write.brainvision, "csv": write.csv}
    rng, files = np.random.default_rng(0), []

    def saved(writer, name, old_names, **options):
        order = rng.permutation(len(TEN_TWENTY))
        labels = [TEN_TWENTY[at] for at in order]
        if old_names:
            labels = [f"EEG {OLD_NAMES.get(label, label).upper()}-REF" for label in labels]
        return writer(tmp_path / name, samples[order], labels, 256, **options)

    for old in (False, True):
        files.append(saved(write.fif, f"fif-{old}_raw.fif", old))
        for ending, writer in writers.items():
            for unit in ("uV", "V"):
                files.append(saved(writer, f"{ending}-{unit}-{old}.{ending}", old, unit=unit))
    nasion("predict", write_model(tmp_path / "model.onnx"), *files, "--out", tmp_path / "out")

    tables = (tmp_path / "out").glob("*_predictions.tsv")
    predictions = {table.name: np.loadtxt(table, skiprows=1) for table in tables}
    exact = predictions["csv-uV-False_predictions.tsv"]
    assert len(predictions) == 18
    assert np.ptp(exact[:, -1]) > 0.02
    for name, table in predictions.items():
        sixteen_bits = name.startswith("edf")
        np.testing.assert_allclose(table, exact, atol=1e-3 if sixteen_bits else 2e-5, err_msg=name)
