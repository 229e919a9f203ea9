"""What `pure_sample` returns, and its flags in words."""

from typing import Any

import jax
import numpy as np
from jax import Array

from stereojax.checks.flags import Measures, findings_of
from stereojax.core.position import Layout, Position
from stereojax.core.pytree import Pytree
from stereojax.core.staging import is_traced

_MOST_NAMED = 5  # fits


class PureResult(Pytree):
    """A pytree of arrays. Under ``vmap`` or ``scan`` each gains a leading axis for the data sets.

    ``result[i]`` is then one data set's.

    Attributes:
        draws: in the position's structure, with the leading axes (chain, draw).
        logdensity: the log density at each draw.
        r_hat: in the position's structure, the largest split R-hat among the indicators of a
            parameter's 5, 25, 50, 75 and 95 % quantiles.
        ess: likewise, the least of their effective sample sizes.
        divergence_rate: the share of HMC trajectories that diverged; 0 for another kernel.
        log_evidence: the log of the density's integral.
        evidence_error: its standard error; infinite if the projection fits too badly to tell.
        is_trusted: whether every check passed.
        flags: for each check by name, whether it failed.
        num_evaluations: of the log density, for the draws.
        num_warmup_evaluations: and for warm-up.
    """

    draws: Position
    logdensity: Array
    r_hat: Position
    ess: Position
    divergence_rate: Array
    log_evidence: Array
    evidence_error: Array
    is_trusted: Array
    flags: dict[str, Array]
    num_evaluations: Array
    num_warmup_evaluations: Array
    _measures: Measures

    def __getitem__(self, index: Any) -> "PureResult":
        if not np.ndim(self.is_trusted):
            raise TypeError("this is the result of one fit, so it has no axis to index")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __len__(self) -> int:
        return len(self.is_trusted)

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))  # JAX raises no IndexError to end it

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust the draws, in words. Read it outside ``jit``.

        For many fits there is one for each kind of problem, which names the fits that have it.
        """
        if is_traced(self):
            raise TypeError("warnings are made on the host; under jit or vmap read is_trusted")
        measures, is_trusted = jax.device_get((self._measures, self.is_trusted))
        names = Layout.of(self.ess, leading=is_trusted.ndim).names()
        sizes, by_kind = self.logdensity.shape[-2:], dict[Any, dict[Any, list[str]]]()
        for index in map(tuple, np.argwhere(~is_trusted).tolist()):
            one = jax.tree.map(lambda leaf, index=index: leaf[index], measures)
            for kind, text in findings_of(one, names, *sizes):
                by_kind.setdefault(kind, {}).setdefault(index, []).append(text)
        if not is_trusted.ndim:
            return tuple(text for texts in by_kind.values() for text in texts[()])
        return tuple(_for_many(texts, is_trusted.size) for texts in by_kind.values())

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        *batch, num_chains, num_draws = self.logdensity.shape
        what = f"{num_chains} chains of {num_draws} draws"
        what = f"{np.prod(batch)} fits, each of {what}" if batch else what
        if not (warnings := self.warnings):
            return f"The checks found nothing wrong with these {what}."
        some = f"{np.sum(~self.is_trusted)} of these" if batch else "These"
        return "\n- ".join([f"{some} {what}{',' * bool(batch)} should not be trusted:", *warnings])


def _for_many(texts: dict[Any, list[str]], total: int) -> str:
    names = [str(index[0] if len(index) == 1 else index) for index in texts]
    shown = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
    first = " ".join(next(iter(texts.values())))
    return f"{len(names)} of {total} fits ({shown}). In fit {names[0]}: {first}"
