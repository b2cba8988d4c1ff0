"""The real Linux bundles, each installed and used in a namespace that has no network."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nasion_protos.base.electrodes import TEN_TWENTY
from tests.support.commands import nasion
from tests.support.models_for_tests import write_trained_model
from tests.support.namespaces import ISOLATED, require_namespaces
from tests.support.synthetic_sites import write_site

pytestmark = pytest.mark.slow

BUILDER = Path(__file__).parents[2] / "packaging" / "bundle.py"


def offline(script, folder, expect=0):
    """With nothing of this checkout, of its packages or of pip's settings."""
    environment = {key: os.environ[key] for key in ("LSLAPICFG", "ORT_DISABLE_TELEMETRY")}
    environment |= {"PATH": f"{folder}/venv/bin:/usr/bin:/usr/sbin", "HOME": str(folder)}
    environment |= {"PIP_CONFIG_FILE": os.devnull}
    words = [*ISOLATED, "bash", "-ec", script]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def install(folder, *options):
    require_namespaces()
    subprocess.run([sys.executable, BUILDER, "linux", *options, f"--out={folder}"], check=True)
    [bundle] = folder.iterdir()
    python = Path(sys.base_prefix, "bin", "python3")
    pip = f"python -m pip install --no-compile --no-deps -r {bundle.name}/requirements.txt"
    offline(f"{python} -m venv venv; {pip}", folder)
    print(offline("du --summarize --apparent-size --block-size=MB venv", folder).stdout)
    return bundle


def test_the_linux_bundle_installs_offline_and_runs_the_demo(tmp_path):
    bundle = install(tmp_path)
    offline("python -m pip check", tmp_path)
    installed = json.loads(offline("python -m pip list --format=json", tmp_path).stdout)
    bill = json.loads((bundle / "sbom.cdx.json").read_text())
    assert len(installed) == len([*bill["components"], "nasion", "pip"])
    assert next(each for each in installed if each["name"] == "torch")["version"].endswith("+cpu")
    print(offline("nasion demo --out demo", tmp_path).stdout)
    assert (tmp_path / "demo" / "model.onnx").exists()


def test_the_bedside_bundle_installs_offline_and_runs_predict_and_live(tmp_path):
    install(tmp_path, "--bedside")
    write_trained_model(tmp_path / "model.onnx")
    write_site(tmp_path, TEN_TWENTY[:11], 250, subjects=["night"], seed=7, duration_s=150)
    offline("nasion predict model.onnx night/night.edf --out out", tmp_path)
    nasion("predict", "model.onnx", "night/night.edf", "--out=in-full", cwd=tmp_path)
    tables = (tmp_path / folder / "night_predictions.tsv" for folder in ("out", "in-full"))
    found, expected = (np.genfromtxt(table, skip_header=1) for table in tables)
    assert np.nanmax(expected[:, -1]) > 0.9
    assert_allclose(found, expected, atol=1e-5)  # the last digit depends on BLAS's settings
    script = """
        nasion replay night/night.edf --name bed-4 --speed 10 &
        trap "kill $! || true" EXIT
        nasion live model.onnx --stream bed-4 --duration 140 --wait 300 --monitor
    """
    assert "ALARM: seizure" in offline(script, tmp_path).stdout
    refused = offline("nasion simulate seizure --site a=night --out trained", tmp_path, expect=1)
    assert "needs the package torch" in refused.stderr
