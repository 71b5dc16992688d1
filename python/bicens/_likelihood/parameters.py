"""This module names the blocks of a vector of parameters, so that no code counts positions."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from bicens._arrays import Floats, Ints


class Block(NamedTuple):
    """A Block names some parameters that belong together."""

    kind: Literal["coefficients", "baseline", "dependence"]
    predictor: int = 0
    """The margin or shock to which the parameters belong."""
    stratum: int = 0
    """Which of that margin's baselines they describe."""


DEPENDENCE = Block("dependence")


class ParameterLayout:
    """A ParameterLayout says where each block lies in a model's vector of parameters.

    The blocks follow each other in the order of `sizes`. Every model puts its coefficients first,
    because the user's constraints act on that leading part.
    """

    def __init__(self, sizes: Mapping[Block, int]) -> None:
        self._spans: dict[Block, slice] = {}
        self.size = 0
        for block, size in sizes.items():
            self._spans[block] = slice(self.size, self.size + size)
            self.size += size

    def __getitem__(self, block: Block) -> slice:
        return self._spans[block]

    def positions(self, kind: str, predictor: int | None = None) -> Ints:
        """Return the positions of all parameters of one kind, in one predictor or in all."""
        ranges = [
            np.arange(span.start, span.stop)
            for block, span in self._spans.items()
            if block.kind == kind and predictor in (None, block.predictor)
        ]
        return np.concatenate([np.zeros(0, np.int64), *ranges])

    def split(self, parameters: Floats) -> dict[Block, Floats]:
        """Return the values of each block. They are views of the vector, and not copies."""
        return {block: parameters[span] for block, span in self._spans.items()}

    def join(self, values: Mapping[Block, Floats]) -> Floats:
        """Return the vector that holds these blocks, with zeros in any block that is not given.

        With `split`, this carries an estimate over to another model as a start. Blocks that this
        layout does not have are ignored.
        """
        parameters = np.zeros(self.size)
        for block, span in self._spans.items():
            if block in values and span.stop > span.start:
                parameters[span] = values[block]
        return parameters
