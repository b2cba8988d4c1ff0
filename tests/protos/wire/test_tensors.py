import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from nasion_protos.wire.tensors import (
    CHUNK_BYTES,
    Assembly,
    IncompleteTransfer,
    TransferError,
    chunks_of,
    decode_tensors,
    encode_tensors,
)

ARRAYS = arrays(
    st.sampled_from(["<f4", "<f8", "<i8", ">f4"]), array_shapes(min_dims=0, min_side=0, max_side=3)
)
ENCODED = encode_tensors({"a": np.ones((2, 3), np.float32), "b": np.zeros(2)})


def assembled(chunks, **limit):
    assembly = Assembly(**limit)
    for chunk in chunks:
        assembly.add(chunk)
    return assembly.whole()


@given(st.dictionaries(st.text("ab./0é", min_size=1), ARRAYS.map(np.transpose), max_size=5))
def test_tensors_of_any_shape_and_memory_order_come_back_as_they_were_sorted_by_name(tensors):
    decoded = decode_tensors(encode_tensors(tensors))
    assert list(decoded) == sorted(tensors)
    for name, array in tensors.items():
        native = array.astype(array.dtype.newbyteorder("="))
        np.testing.assert_array_equal(decoded[name], native, strict=True)


@pytest.mark.parametrize(
    "content",
    [b"", ENCODED[:-1], ENCODED + b"\0", ENCODED.replace(b"[2,3]", b"[9,9]"), pickle.dumps({})],
    ids=["empty", "short", "long", "wrong shape", "pickle"],
)
def test_bytes_that_are_not_tensors_are_refused(content):
    with pytest.raises(TransferError, match="not in safetensors form"):
        decode_tensors(content)


@given(st.integers(0, len(ENCODED) - 1), st.binary(min_size=1, max_size=1))
def test_a_changed_byte_gives_a_refusal_or_tensors_of_the_same_size(place, byte):
    with suppress(TransferError):
        decoded = decode_tensors(ENCODED[:place] + byte + ENCODED[place + 1 :])
        assert sum(array.nbytes for array in decoded.values()) == 40


@pytest.mark.parametrize("size", [0, 1, CHUNK_BYTES, CHUNK_BYTES + 1, 5 * CHUNK_BYTES])
def test_chunks_fit_a_grpc_message_and_add_up_to_the_whole(size):
    content = np.random.default_rng(0).bytes(size)
    assert max(chunk.ByteSize() for chunk in chunks_of(content)) < 4 * 2**20
    assert assembled(chunks_of(content)) == content


@pytest.mark.parametrize("order", [[], [0], [0, 1], [0, 2, 1], [0, 1, 1]], ids=str)
def test_lost_or_swapped_chunks_are_noticed(order):
    chunks = list(chunks_of(np.random.default_rng(0).bytes(3 * CHUNK_BYTES)))
    with pytest.raises(IncompleteTransfer):
        assembled(chunks[index] for index in order)


def test_more_than_the_limit_or_than_was_announced_is_refused():
    assert assembled(chunks_of(b"12345"), limit_bytes=5) == b"12345"
    with pytest.raises(TransferError, match="over the limit of 4"):
        assembled(chunks_of(b"12345"), limit_bytes=4)
    with pytest.raises(TransferError, match="more bytes came"):
        assembled([*chunks_of(b"12345")] * 2)
