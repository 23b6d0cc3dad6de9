"""Type aliases shared by every layer."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

#: The positions of the penalized terms that a model keeps, in increasing order.
Support = tuple[int, ...]
