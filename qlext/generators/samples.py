"""Paths, as QuantLib's generators return them and as NumPy arrays."""

from dataclasses import dataclass

from qlext.sampling.jit import Array


@dataclass(frozen=True, eq=False)
class Paths:
    """Many paths. The last three arrays have the shape ``(paths, len(times))``, with each time's column contiguous.

    Those of a :class:`MultiAssetPathGenerator` have a last axis for the assets.

    Attributes
    ----------
    times, spot, variance : numpy.ndarray
    integratedVariance : numpy.ndarray
        The integral of ``variance`` from time zero.
    """

    times: Array
    spot: Array
    variance: Array
    integratedVariance: Array


class Path(tuple[float, ...]):
    """One asset's values, read as a ``ql.Path`` is."""

    _times: Array

    def value(self, i: int) -> float:
        return self[i]

    def time(self, i: int) -> float:
        return float(self._times[i])

    def front(self) -> float:
        return self[0]

    def back(self) -> float:
        return self[-1]

    def length(self) -> int:
        return len(self)


class MultiPath:
    """Each spot, then each variance, read as a ``ql.MultiPath`` is. Its length is that of a path."""

    def __init__(self, paths: Paths, index: int) -> None:
        tables = (table[index].reshape(len(paths.times), -1) for table in (paths.spot, paths.variance))
        self._assets = [Path(column) for table in tables for column in table.T.tolist()]
        for path in self._assets:
            path._times = paths.times

    def __getitem__(self, asset: int) -> Path:
        return self._assets[asset]

    def __len__(self) -> int:
        return len(self._assets[0])

    def at(self, asset: int) -> Path:
        return self._assets[asset]

    def assetNumber(self) -> int:
        return len(self._assets)

    def pathSize(self) -> int:
        return len(self)


class Sample:
    """A path and its weight, read as a ``ql.SampleMultiPath`` is."""

    def __init__(self, value: MultiPath) -> None:
        self._value = value

    def value(self) -> MultiPath:
        return self._value

    def weight(self) -> float:
        return 1.0
