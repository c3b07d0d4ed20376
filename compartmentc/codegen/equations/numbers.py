"""Numbers as tables show them."""

import numpy as np

from compartmentc.model.expressions import Number


def rounded(value: float, digits: int = 6) -> Number:
    """A whole number, such as a population, keeps all its digits."""
    if float(value).is_integer() and abs(value) < 1e12:
        return Number(float(value), str(int(value)))
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return Number(float(value), f"{mantissa}e{int(exponent)}" if exponent else mantissa)


def summary(values: np.ndarray) -> str:
    """Such as "16 by 16 values from 0 to 7.2". NaN stands for a value that is not given."""
    given = values[~np.isnan(values)]
    count = " by ".join(map(str, values.shape)) if given.size == values.size else given.size
    return f"{count} values from {rounded(given.min()).text} to {rounded(given.max()).text}"
