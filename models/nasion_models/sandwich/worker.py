"""The coordinator's torch process for split learning: requests on stdin, replies on stdout."""

import sys
from typing import BinaryIO

import numpy as np

from nasion_models.sandwich.frames import HEADER_BYTES, by_site, flattened, framed, length_in
from nasion_models.sandwich.steps import MiddleSteps
from nasion_protos.study.plan import Plan
from nasion_protos.wire.tensors import decode_tensors, encode_tensors, under_prefix


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    """The first frame is the plan. It ends when the coordinator does, and closes the pipe."""

    def read() -> bytes:
        return requests.read(length_in(requests.read(HEADER_BYTES)))

    plan = Plan.model_validate_json(read())
    while content := read():
        request = decode_tensors(content)
        command, given = request.pop("command").tobytes().decode(), request
        if command == "begin":
            middle = MiddleSteps(plan, under_prefix("weights/", given), int(given["round"]))
            reply = {"features": np.zeros(middle.feature_shape, np.float32)}
        elif command == "forward":
            reply = flattened(middle.forward(by_site(given)))
        elif command == "backward":
            reply = flattened(middle.backward(by_site(given)))
        else:
            reply = middle.weights()
        replies.write(framed(encode_tensors(reply)))
        replies.flush()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
