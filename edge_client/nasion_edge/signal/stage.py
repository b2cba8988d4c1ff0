"""The interface of every step on a sample's way from the amplifier to an alarm."""

from abc import ABC, abstractmethod
from typing import Generic, ParamSpec, TypeVar

Chunk = ParamSpec("Chunk")
Output = TypeVar("Output", covariant=True)


class Stage(ABC, Generic[Chunk, Output]):
    """A step that takes its input a chunk at a time, and remembers what it needs of the past.

    Every stage promises two things, and so does any chain of stages:

    - It is causal. What it gives for a moment depends on nothing that came later.
    - Chunking does not matter. However the input is cut into calls of `push`, the outputs laid
      end to end are the same, apart from floating-point rounding.

    That is why a file and a live stream of the same samples cannot disagree.
    """

    @abstractmethod
    def push(self, *args: Chunk.args, **kwargs: Chunk.kwargs) -> Output:
        """Take the next chunk, and give all the output that it completes."""
