"""Crashes and bad networks, with real processes and synthetic EEG."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.chaos import differing_weights
from tests.support.namespaces import ISOLATED, require_namespaces


def test_killing_any_process_at_random_changes_no_weight_and_breaks_no_log(tmp_path):
    differing, killed = differing_weights(tmp_path, kills=6, seed=1)
    assert differing == 0
    assert "coordinator" in killed and len(killed) > 1


def test_a_study_finishes_through_delay_loss_a_partition_and_a_proxy(tmp_path):
    require_namespaces()
    if subprocess.run([*ISOLATED, "ip", "tuntap", "add", "mode", "tun"]).returncode:
        pytest.skip("needs TUN devices")
    words = [*ISOLATED, sys.executable, "-m", "tests.product.network_scenario", tmp_path]
    root = Path(__file__).parents[2]
    result = subprocess.run(words, capture_output=True, text=True, timeout=600, cwd=root)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["dropped"] > 10 and found["tunnels"] > 0 and found["partition_s"] > 3
    assert found["trained"][1] == ["near", "proxied"]
    assert "set in the environment" in found["doctor"]
