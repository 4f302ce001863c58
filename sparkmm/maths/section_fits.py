"""Choose, from a pilot of a store's rows, what its sections are summarised by, and tell when that no longer suits."""

from __future__ import annotations

import numpy as np

from sparkmm.maths import deflation, kernels
from sparkmm.maths.blocks import Floats
from sparkmm.maths.deflation import PilotSide
from sparkmm.maths.moments import Moments
from sparkmm.maths.sections import PAGE, Fit, Scaling

SMALL_PILOT_ROWS = 1024  # which shows drift, and gives the directions to start from
_PILOT_ROWS, _PILOT_BYTES = 2**14, 2**28
_REFINEMENTS = 2
RANK = 64
WIDEST_WHOLE = 256  # up to this many dense columns, a summary holds the whole scatter matrix, and queries are exact
WIDEST = 2**14  # past this, a query's result would be too large to form on the driver
SECTION_BYTES = 2**22  # the least
_ROWS_OVER_SUMMARY = 32  # in bytes
_FEWEST_ROWS, _MOST_WEIGHED_ROWS = 1024, 8192  # a draw reads the weights of a whole section
_UNEVEN = 1.5  # columns whose deviations differ by more than this factor get a second scaling, for correlations
# The directions are found again if that takes this much off the weight of all the rows...
_GAIN = 1.25
# ...or off that of the rows added since, once they are this share of all. Either way, refreshes grow rarer.
_RECENT_GAIN, _RECENT_SHARE = 2.0, 1 / 8


def section_rows(width: int, is_sparse: bool, row_bytes: float, scalings: int = 1) -> int | None:
    """None if no summary would be worth its room."""
    if not 0 < width <= WIDEST:
        return None
    is_whole = not is_sparse and width <= WIDEST_WHOLE
    summary_bytes = 8 * width * (4 + (width if is_whole else 0 if is_sparse else RANK * scalings))
    rows = max(_ROWS_OVER_SUMMARY * summary_bytes, SECTION_BYTES) / row_bytes
    rows = max(_FEWEST_ROWS, int(rows if is_whole else min(rows, _MOST_WEIGHED_ROWS)) // PAGE * PAGE)
    return rows if 4 * summary_bytes <= rows * row_bytes else None


def without_a_pilot(width: int, is_sparse: bool, rows: int) -> Fit | None:
    """For rows that need no directions."""
    if is_sparse:
        return Fit(rows, np.zeros(width), (Scaling(np.ones(width), np.zeros((width, 0))),))
    return Fit(rows, np.zeros(width), ()) if width <= WIDEST_WHOLE else None


def pilot_rows(width: int) -> int:
    """It is large because a PCA can be proven from a sample only if its vectors lie nearly within the directions."""
    return min(_PILOT_ROWS, _PILOT_BYTES // (8 * width))


def _centred(pilot: Floats) -> tuple[Floats, Floats]:
    """The centre, which is taken off the pilot in place, and the scale. A constant column gets a middling scale."""
    seen = Moments.of_dense(pilot, pilot)
    varies = seen.spread > 1e-100
    scale = np.where(varies, seen.spread, np.median(seen.spread[varies]) if varies.any() else 1.0)
    return seen.pivot + seen.offset, scale / np.sqrt(len(pilot))


def _scaling(centred: Floats, scale: Floats) -> Scaling:
    basis = PilotSide(centred[:: -(-len(centred) // SMALL_PILOT_ROWS)] / scale).basis(RANK)
    for _ in range(_REFINEMENTS):
        image = kernels.transposed_product(centred, centred @ (basis / scale[:, None]))
        basis = np.linalg.qr(image / scale[:, None])[0]
    return Scaling(scale, basis)


def _is_uneven(scale: Floats, factor: float) -> bool:
    return bool(scale.max() > factor * scale.min())


def fitted(pilot: Floats, row_bytes: float) -> Fit:
    """It overwrites the pilot."""
    centre, scale = _centred(pilot)
    scales = [np.ones(len(centre)), *([scale] if _is_uneven(scale, _UNEVEN) else [])]
    scalings = tuple(_scaling(pilot, own) for own in scales)
    rows = section_rows(len(centre), False, row_bytes, len(scalings))
    assert rows is not None
    return Fit(rows, centre, scalings)


def has_drifted(fit: Fit, earlier: Floats, recent: Floats, recent_share: float) -> bool:
    """From pilots of the rows that ``fit`` was made for and of those added since, which are that share of all."""
    pilot = np.vstack([earlier, recent])
    scale = _centred(centred := pilot.copy())[1]
    is_much = recent_share >= _RECENT_SHARE
    if is_much and _is_uneven(scale / fit.scalings[-1].scale, 2 * _UNEVEN):
        return True

    def weights_of(squares: Floats) -> tuple[float, float]:
        own = float(squares[len(earlier) :].mean())
        return (1 - recent_share) * float(squares[: len(earlier)].mean()) + recent_share * own, own

    for scaling in fit.scalings:
        left = deflation.project((pilot - fit.centre) / scaling.scale, scaling.basis)[2]
        fresh = PilotSide(centred / scaling.scale)
        now, then = weights_of(left**2), weights_of((fresh.scale * fresh.held_out_norms([RANK])[0]) ** 2)
        if now[0] > _GAIN * then[0] or (is_much and now[1] > _RECENT_GAIN * then[1]):
            return True
    return False
