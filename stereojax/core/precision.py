"""Matrix products in the user's code keep every digit of their dtype."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace matrix products at the highest precision, unless the user has chosen another.

    By default a GPU multiplies float32 in TF32, with three digits, and the chains would sample
    another density. A rule for derivatives is traced only when it is used, so the derivative must
    be taken in here too.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
