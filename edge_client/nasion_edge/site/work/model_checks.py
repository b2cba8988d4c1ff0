"""Which model files a site will load."""

from functools import partial
from pathlib import Path

import numpy as np

from nasion_edge.channels.channel import Channel
from nasion_edge.inference.model import Model, load_model
from nasion_edge.inference.predictor import Predictor
from nasion_edge.site.state.folder import Site, read_identity
from nasion_protos.base.electrodes import TEN_TWENTY
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import key_fingerprint, role_and_name
from nasion_protos.trust.signatures import BadSignature, model_signer

_TRIAL_SD_UV = 20.0


def verify_model(site: Site, content: bytes, where: str, *, may_be_own: bool = False) -> None:
    """Refuse a model that the coordinator has not signed, nor this site if it `may_be_own`."""
    identity = read_identity(site)
    try:
        signer = model_signer(content, identity.authority, "coordinator", *["site"] * may_be_own)
        is_own = key_fingerprint(signer) == key_fingerprint(identity.signer.certificate)
        if role_and_name(signer)[0] == "site" and not is_own:
            raise BadSignature("it is signed by another site")
    except BadSignature as error:
        raise InputError(f"{where} is refused, since {error}. Tell the study lead.") from None


def trusted_model(site: Site, path: Path) -> Model:
    """Verified, and warmed up on noise, for which it must give probabilities."""
    model = load_model(path, partial(verify_model, site, where=str(path), may_be_own=True))
    signal = model.study.signal
    ends = [name.split("-") for name in signal.channels or TEN_TWENTY]
    channels = [Channel("-".join(pair), pair[0], (*pair, None)[1]) for pair in ends]
    shape = len(channels), signal.window_samples + signal.step_samples
    noise = np.random.default_rng(0).normal(0, _TRIAL_SD_UV, shape)
    try:
        found = Predictor(model, channels, signal.rate_hz).push(noise).probabilities
    except Exception:  # onnxruntime's errors share no narrower base
        found = np.array([[np.nan]])
    if found.shape[1] != len(model.study.classes) or not np.allclose(found.sum(1), 1, atol=1e-3):
        raise InputError(f"{path} is refused, since it fails a trial run. Tell the study lead.")
    return model
