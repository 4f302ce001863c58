"""Principal components."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sparkmm.algorithms.svd import imputing, projecting
from sparkmm.api.inputs import matrix
from sparkmm.api.matrices import Matrix, labelled
from sparkmm.api.svd_result import SVD
from sparkmm.distributed import gaps, memory, operands, shuffle
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.source import Source, View
from sparkmm.maths.blocks import Floats, Ints
from sparkmm.maths.moments import Centring

if TYPE_CHECKING:
    import pandas

    from sparkmm.engine import DataFrame


class PCA(SVD):
    """The `SVD` of A less its column means. The rows of ``Vt`` are the principal axes."""

    @property
    def _parts(self) -> tuple[str, ...]:
        return *super()._parts, "scores", "mean", "explained_variance", *(["scale"] if self._tall.is_scaled else [])

    def _part(self, name: str) -> Labelled:
        if name == "mean":
            imputed = self._run.imputed
            return self._by_column(np.where(imputed is None or imputed.counts > 0, self._known.mean, np.nan))
        if name == "scale":
            return self._by_column(self._known.divisor)
        return labelled(self.transform(Matrix(self._matrix))) if name == "scores" else super()._part(name)

    def _by_column(self, values: Floats | None) -> Labelled:
        column = np.ones_like(self._known.mean) if values is None else values
        opened = gaps.opened(memory.view_of(column[:, None]), self._present[1], None)
        return Labelled(opened, (self._axis(self._matrix.axes[1]), Axis()))

    def _axis(self, axis: Axis) -> Axis:
        return dataclasses.replace(axis, hides_gaps=True)

    @property
    def _observations(self) -> Observations:
        return Observations.of(self._matrix)

    @property
    def observations(self) -> int:
        """How many rows it was fitted to."""
        return self._observations.count

    @property
    def _known(self) -> Centring:
        """What takes a row as the user has it to one that was decomposed."""
        fitted, imputed = self._centring, self._run.imputed
        assert fitted is not None
        if imputed is None:
            return fitted
        shift = np.where(imputed.counts > fitted.count / 2, imputed.shift, 0.0)
        rest = (imputed.shift - shift) + imputed.rest + fitted.mean
        return dataclasses.replace(fitted, shift=shift, rest=rest)

    @property
    def mean(self) -> NDArray[np.float64]:
        """Of each column. It is NaN for one in which every value is unknown."""
        return Matrix(self._part("mean")).to_numpy()[:, 0]

    @property
    def scale(self) -> NDArray[np.float64]:
        """What each column was divided by: 1, or under ``scale=True`` its standard deviation unless that is 0."""
        return Matrix(self._part("scale")).to_numpy()[:, 0]

    @property
    def explained_variance(self) -> NDArray[np.float64]:
        """The variance along each axis, with n − 1 as the divisor."""
        return (self.s / math.sqrt(self.observations - 1)) ** 2

    @property
    def explained_variance_ratio(self) -> NDArray[np.float64]:
        """Each axis's share of the total variance."""
        return (self.s / (self._found.norm or 1.0)) ** 2

    def _repr_html_(self) -> str:
        return self._page(self.explained_variance_ratio)

    def transform(self, X: Any) -> Any:
        """The coordinates ``(X − mean) / scale @ Vt.T`` of new rows, without making a sparse X dense.

        An array if X is one row or a NumPy matrix, else a lazy `Matrix`. Columns are matched by label. The rows keep
        their ids, and an id that X lacks gets no row. An unknown value is taken to be its column's `mean`.
        """
        is_array = isinstance(X, np.ndarray | list | tuple)
        may_have_gaps = self._run.imputed is not None and (is_array or type(X).__module__.startswith("pandas"))
        new = labelled(matrix(X, missing="unknown") if may_have_gaps else X, allows_unknowns=True)
        is_vector = (np.ndim(X) if is_array else getattr(X, "ndim", 2)) == 1
        new = new.T if is_vector else new
        rows, columns = new.view.present
        fitted = self._present[1]
        if fitted is not None and columns is not None:
            places = fitted.coverage.ranks(columns.coverage.ids())
        else:
            columns, places = None, operands.columns_among(new, self._matrix)
            places = places if fitted is None else fitted.coverage.ranks(places)
        source = shuffle.by_rows(gaps.closed(new.view, rows, columns))
        scores = View(self._projected(source, places, new.has_unknowns))
        result = Matrix(Labelled(gaps.opened(scores, rows, None), (self._axis(new.axes[0]), Axis())))
        return result.to_numpy()[0] if is_vector else result.to_numpy() if is_array else result

    def _projected(self, source: Source, places: Ints, has_unknowns: bool) -> Source:
        centring = self._known
        if has_unknowns:
            source = imputing.deviations(source, *(np.append(x, 0.0)[places] for x in (centring.shift, centring.rest)))
            centring = dataclasses.replace(centring, shift=0 * centring.shift, rest=0 * centring.rest)
        return projecting.projected(source, self._vectors, centring, places)

    def _scores(self) -> Labelled:
        found = self._part("scores")
        names = np.array([f"PC{number + 1}" for number in range(found.shape[1])], object)
        rows = found.axes[0]
        if rows.labels is None and rows.index is not None:
            rows = dataclasses.replace(rows, labels=rows.index.to_numpy(np.int64))
        return Labelled(found.view, (rows, Axis(names)))

    def to_pandas(self) -> pandas.DataFrame:
        """The scores of the rows that it was fitted to, in the columns PC1, PC2..., indexed by their labels or ids."""
        found, rows = Matrix(self._scores()).to_pandas(), self._matrix.axes[0]
        return found.rename_axis(rows.id_column) if rows.index is None else found.set_axis(rows.index)

    def to_dataframe(self) -> DataFrame:
        """The same as a lazy Spark DataFrame. Its first column has the labels or ids, under their name or ``index``."""
        from sparkmm.io import exports

        return exports.to_wide_dataframe(self._scores())
