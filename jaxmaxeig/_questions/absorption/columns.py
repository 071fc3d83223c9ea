"""A batch of vectors for one matrix, as the columns of one right-hand side."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from ..._jax.host import linearly


class Columns(NamedTuple):
    """The vectors have the whole `shape` once they are broadcast against the matrices and masks.
    Along the `axes`, which count from the end, only the vectors vary."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, vectors: Any, matrix_shape: tuple[int, ...], mask: Any) -> Self:
        shapes = [matrix_shape[:-1], () if mask is None else mask.shape]
        try:
            others = jnp.broadcast_shapes(*shapes)
            shape = jnp.broadcast_shapes(others, vectors.shape)
        except ValueError:
            batches = sorted({x[:-1] for x in (*shapes, vectors.shape)})
            raise ValueError(f"the batch shapes {batches} do not broadcast") from None
        others = (1,) * (len(shape) - len(others)) + others
        known = (k for k in range(-len(shape), -1) if not jax.export.is_symbolic_dim(shape[k]))
        return cls(shape, tuple(k for k in known if others[k] == 1 and shape[k] > 1))

    def folded(self, vectors: Any) -> Any:
        """(..., n) as (..., n, columns)."""
        rest = [k for k in range(-vectors.ndim, 0) if k not in self.axes]
        *batch, n = (1 if k in self.axes else vectors.shape[k] for k in range(-vectors.ndim, 0))
        batch = batch if any(size != 1 for size in batch) else []
        count = math.prod(self.shape[k] for k in self.axes)
        return _moved(lambda x: x.transpose(*rest, *self.axes).reshape(*batch, n, count), vectors)

    def unfolded(self, columns: Any) -> Any:
        """The inverse, for the whole batch."""
        order = [*(k for k in range(-len(self.shape), 0) if k not in self.axes), *self.axes]
        sizes = [columns.shape[-2] if k == -1 else self.shape[k] for k in order]
        back = [order.index(k) for k in sorted(order)]
        return _moved(lambda x: x.reshape(sizes).transpose(back), columns)


def _moved(f: Any, x: Any) -> Any:
    """On the host, unless the array is spread over devices or has no derivatives to spare."""
    spread = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    spread = spread and x.sharding.num_devices > 1
    return f(x) if spread or x.dtype == bool else linearly(f, x)
