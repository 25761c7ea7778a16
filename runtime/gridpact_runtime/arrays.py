"""The one array type that travels between parties."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
FLOATS = np.dtype("<f8")  # as they travel and are stored


def is_shape(shape: object) -> bool:
    """Whether something received from another party can be the shape of an array."""
    return (
        isinstance(shape, tuple)
        and len(shape) <= 4
        and all(type(length) is int and length >= 0 for length in shape)
        and math.prod(length or 1 for length in shape) < 2**31
    )
