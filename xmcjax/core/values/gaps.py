"""Numbers that publishers write in place of a missing value, such as −999.99."""

import numpy as np

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(1, 10) for part in range(5)]
_FILL_VALUES = [1e20, 1e30, 1e36, 9.96921e36, 9.969209968386869e36]  # of NetCDF and the like
_CODES = np.array([sign * code for code in (*_NINES, *_FILL_VALUES) for sign in (-1, 1)])
_CODES = np.sort(np.append(_CODES[np.abs(_CODES) > 9], [-32767, -32768]))
_FAR = 5  # times the size of the other values


def find_gap_codes(column: np.ndarray) -> tuple[list[float], list[float]]:
    """The codes in a column that plainly mark a gap, and those that may be either that or data."""
    known = _CODES.astype(column.dtype)
    is_code = known.take(known.searchsorted(column), mode="clip") == column  # sooner than isin
    if not is_code.any():
        return [], []
    codes, counts = np.unique(column[is_code], return_counts=True)
    others = column[~is_code & np.isfinite(column)]
    if not len(others):
        return [code for code in codes.tolist() if code <= -999], []
    low, high = others.min(), others.max()
    size = max(high - low, abs(low), abs(high))
    plain, doubtful = [], []
    for code, count in zip(codes.tolist(), counts, strict=True):
        distance = max(low - code, code - high)
        is_far = distance > _FAR * size
        if code < -90:
            is_plain = is_far or low >= 0
            is_doubtful = distance > size or (distance > 0 and count > 1 and code < -900)
        elif code > 900:  # an outbreak may well bring 999 cases
            is_plain, is_doubtful = is_far and (code != 999 or count > 1), distance > size
        else:
            is_plain, is_doubtful = is_far and code < 0, is_far and count > 1
        if is_plain:
            plain.append(code)
        elif is_doubtful:
            doubtful.append(code)
    return plain, doubtful
