"""Grids over named parameters, and their results with labels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    import pandas
    import xarray


class Grid:
    """Every combination of some named parameters, for `sweep`.

    The swept function gets a dict with one value for each name, and its results come back with
    the grid's shape in front.

    Args:
        **axes: For each name, a vector of its values.

    See Also:
        `sweep`, `plot.sweep`.

    Examples:
        >>> grid = Grid(a=[1.0, 2.0], b=[10.0, 20.0, 30.0])
        >>> sweep(lambda p: p["a"] + p["b"], grid).tolist()
        [[11.0, 21.0, 31.0], [12.0, 22.0, 32.0]]
    """

    def __init__(self, /, **axes: Any) -> None:
        self.axes = {name: np.asarray(values) for name, values in axes.items()}
        if not axes:
            raise ValueError("a Grid needs at least one parameter, as in Grid(b4=[1, 10])")
        for name, values in self.axes.items():
            if values.ndim != 1 or values.dtype.kind not in "biufc":
                raise ValueError(
                    f"{name} must be a vector of numbers, "
                    f"got {values.dtype} of shape {values.shape}"
                )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each parameter."""
        return tuple(map(len, self.axes.values()))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{name}=<{len(x)} values>' for name, x in self.axes.items())})"

    def _members(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        places = np.unravel_index(indices, self.shape)
        return {name: x[k] for (name, x), k in zip(self.axes.items(), places, strict=True)}

    def _named(self, results: Any) -> dict[str, np.ndarray]:
        named = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "result": np.asarray(x)
            for path, x in jax.tree.leaves_with_path(results)
        }
        for name, x in named.items():
            if x.shape[: len(self.shape)] != self.shape:
                raise ValueError(
                    f"{name} has shape {x.shape}, which does not start with the grid's {self.shape}"
                )
        return {f"result.{name}" if name in self.axes else name: x for name, x in named.items()}

    def to_xarray(self, results: Any) -> xarray.Dataset:
        """A sweep's results with the parameters as coordinates, a variable for each array.

        Args:
            results: What `sweep` returned for this grid.

        Returns:
            An `xarray.Dataset`.
        """
        import xarray

        def dims(name: str, x: np.ndarray) -> list[str]:
            extra = x.ndim - len(self.shape)
            if extra == 1 and name.split(".")[-1] in ("vector", "log_vector", "left_vector"):
                return [*self.axes, name.rpartition(".")[0] + "." * ("." in name) + "state"]
            return [*self.axes, *(f"{name}_{k}" for k in range(extra))]

        variables = {name: (dims(name, x), x) for name, x in self._named(results).items()}
        return xarray.Dataset(variables, coords=self.axes)

    def to_pandas(self, results: Any) -> pandas.DataFrame:
        """A sweep's scalar results, a row for each member, indexed by the parameters.

        Args:
            results: What `sweep` returned for this grid.

        Returns:
            A `pandas.DataFrame`.
        """
        import pandas

        named = self._named(results).items()
        columns = {name: x.ravel() for name, x in named if x.shape == self.shape}
        index = pandas.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))
        return pandas.DataFrame(columns, index if len(self.axes) > 1 else index.get_level_values(0))
