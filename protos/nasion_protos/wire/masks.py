"""The arithmetic of a secure sum (Bonawitz et al., 2017), which both ends must agree on.

A site adds to its numbers one mask of its own, and one for each peer, which that peer subtracts.
All of it is modulo 2^64, so a masked number is uniform whatever lies beneath.
"""

import hashlib
from collections.abc import Collection, Iterable, Mapping

import numpy as np
from Crypto.Protocol.SecretSharing import Shamir
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from nasion_protos.base.arrays import Floats, Ints
from nasion_protos.study.protections import FEWEST_SITES
from nasion_protos.v1 import federation_pb2 as wire

SECRET_BYTES = 16
MASKED = "masked"
_WORDS_AT_ONCE = 2**14


def threshold(circle: Collection[str]) -> int:
    """Any two groups of this size have a site in common, and it agrees to one sum only."""
    return max(FEWEST_SITES, len(circle) // 2 + 1)


def counts_for(own: wire.Advert, peer: wire.Advert) -> bool:
    """Whether a peer helps to meet a site's floor."""
    return not peer.adds_zeros and bool(peer.weights_sha256 or not own.floor_needs_weights)


def threshold_of(own: wire.Advert, circle: Collection[str], roster: Iterable[wire.Advert]) -> int:
    """How many shares give one site's secrets. Any set of so many sites meets its floor.

    The floor thus holds even if the site is never shown the set, and its peers would accept less.
    """
    uncounted = sum(not counts_for(own, peer) for peer in roster)
    return max(threshold(circle), own.floor + uncounted if own.floor else 0)


def flattened(numbers: Mapping[str, Ints]) -> Ints:
    return np.concatenate([numbers[name].ravel() for name in sorted(numbers)])


def unflattened(vector: Ints, like: Mapping[str, Ints | Floats]) -> dict[str, Ints]:
    names = sorted(like)
    parts = np.split(vector, np.cumsum([like[name].size for name in names])[:-1])
    return {name: part.reshape(like[name].shape) for name, part in zip(names, parts, strict=True)}


def _derived(secret: bytes, purpose: str) -> bytes:
    return HKDF(hashes.SHA256(), 32, None, f"nasion {purpose}".encode()).derive(secret)


def private_key(secret: bytes) -> X25519PrivateKey:
    """From a secret that is short enough to be shared, and as strong as the curve."""
    return X25519PrivateKey.from_private_bytes(_derived(secret, "key"))


def public_key(secret: bytes) -> bytes:
    return private_key(secret).public_key().public_bytes_raw()


def agreed(secret: bytes, peers_key: bytes, purpose: str) -> bytes:
    """Raises ValueError for a key that is malformed, or would make the result known."""
    shared = private_key(secret).exchange(X25519PublicKey.from_public_bytes(peers_key))
    return _derived(shared, purpose)


def add_mask(vector: Ints, seed: bytes, sign: int) -> None:
    """In place. int64 wraps round, which is the modulus."""
    stream = Cipher(algorithms.AES(_derived(seed, "mask")), modes.CTR(bytes(16))).encryptor()
    zeros = memoryview(bytes(8 * _WORDS_AT_ONCE))
    for start in range(0, len(vector), _WORDS_AT_ONCE):
        part = vector[start : start + _WORDS_AT_ONCE]
        mask = np.frombuffer(stream.update(zeros[: part.nbytes]), "<i8")
        (np.add if sign > 0 else np.subtract)(part, mask, out=part)


def add_pair_masks(vector: Ints, site: str, secret: bytes, peers: Mapping[str, bytes]) -> None:
    """What `site` adds for these peers, given their mask keys."""
    for peer, key in peers.items():
        add_mask(vector, agreed(secret, key, "pair"), 1 if site < peer else -1)


def split(secret: bytes, needed: int, sites: Iterable[str]) -> dict[str, bytes]:
    holders = sorted(sites)
    shares = Shamir.split(needed, len(holders), secret)
    return {site: share for site, (_, share) in zip(holders, shares, strict=True)}


def combine(shares: Mapping[str, bytes], needed: int, sites: Iterable[str]) -> bytes:
    places = {site: place for place, site in enumerate(sorted(sites), start=1)}
    return Shamir.combine([(places[site], share) for site, share in shares.items()][:needed])


def statement(roster: wire.Roster, survivors: Iterable[str] = ()) -> bytes:
    """What ties a share, or a confirmation, to one attempt."""
    parts = [
        "\0".join(roster.circle).encode(),
        "\0".join(sorted(survivors)).encode(),
        *(advert.content for advert in roster.adverts),
    ]
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()
