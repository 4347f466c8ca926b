"""Hypothesis strategies for arrays of every shape, layout and type that a caller might pass."""

import numpy as np
from hypothesis import strategies as st

# Around the edges of vectors, tiles and blocks.
LENGTHS = st.one_of(st.integers(1, 34), st.sampled_from([63, 64, 65, 575, 576, 577, 1025, 1160]))
MEMBERS = st.one_of(st.integers(2, 18), st.sampled_from([33, 40, 97, 129]))


def _unaligned(x):
    room = np.zeros(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    room[...] = x
    return room


def _read_only(x):
    x.flags.writeable = False
    return x


LAYOUTS = {
    "C": lambda x: x,
    "Fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "swapped bytes": lambda x: x.astype(x.dtype.newbyteorder()),
    "unaligned": _unaligned,
    "read-only": _read_only,
    "masked": lambda x: np.ma.masked_array(np.where(np.isnan(x), 0, x), np.isnan(x)),
    "list": lambda x: x.tolist() if x.size else x,
}


@st.composite
def arrays(draw, *shape, low=None):
    """Draw an array of numbers near 1, or above `low`, with now and then a NaN or an infinity."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    dtype = np.dtype(draw(st.sampled_from(["f8", "f8", "f4", "f4", "f2", "i8", "i2"])))
    x = rng.normal(1, 2, shape)
    x = (x if low is None else low + np.abs(x)).astype(dtype)
    if dtype.kind == "f" and x.size and draw(st.sampled_from([False, False, False, True])):
        index = tuple(rng.integers(shape))
        whole_column = draw(st.booleans())
        x[(..., index[-1]) if whole_column else index] = draw(
            st.sampled_from([np.nan, np.nan, np.inf, -np.inf])
        )
    return LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))](x)


def plain(value):
    """Return a float64 copy, with NaN where it is masked."""
    return np.ma.filled(np.ma.array(value, dtype=float, copy=True), np.nan)


def is_single(value):
    return getattr(getattr(value, "dtype", None), "type", None) is np.float32
