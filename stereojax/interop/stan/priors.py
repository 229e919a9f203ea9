"""Whether a Stan program's priors are normalised, as far as its text shows."""

import re
from collections.abc import Iterator

from stereojax.core.position import listed
from stereojax.interop.stan.text import PARAMETERS, Source, outside_brackets

_POSITIVE = (
    "exponential gamma inv_gamma lognormal chi_square inv_chi_square scaled_inv_chi_square "
    "weibull frechet rayleigh loglogistic"
)
# The declared bounds that cut nothing off a law.
_SUPPORTS: dict[str, tuple[str | None, ...]] = dict.fromkeys(_POSITIVE.split(), ("0", None))
_SUPPORTS |= dict.fromkeys(("beta", "beta_proportion"), ("0", "1"))
UNCONSTRAINED = "real", "vector", "row_vector", "matrix"
_STRUCTURED = "dirichlet", "lkj_corr", "wishart", "inv_wishart"  # each has a type for its support
_VARIATE = r"(?:to_\w+\s*\(\s*)?\b{}\b\s*(?:\[[^|~;]*?\]\s*)*'?\s*\)?\s*"


def unnormalised(source: Source) -> Iterator[str]:
    """A note for the parameters that have no prior, and one for those whose prior is cut."""
    text, flat, cut = str(source), [], []
    for statement in source.statements(PARAMETERS):
        for name, kind in statement.declared.items():
            bounds = tuple(declared_bound(statement.text, side) for side in ("lower", "upper"))
            if laws := laws_of(text, name):
                cut += [name] * any(_is_cut(text, kind, bounds, *law) for law in laws)
            elif bounds != ("0", "1") and not re.match(r"\s*simplex\s*\[\s*1\s*\]", statement.text):
                flat.append(name)
    if flat:
        yield f"no statement gives a prior to {listed(flat)}, and a flat one is not normalised."
    if cut:
        yield (
            f"a declared constraint cuts the prior of {listed(cut)}, which Stan does not normalise "
            "again. Truncate it with T[,], or subtract the log of the mass that is left."
        )


def _number(text: str) -> str:
    return re.sub(r"\.0*$", "", "".join(text.split()))


def declared_bound(declaration: str, side: str) -> str | None:
    found = re.search(rf"\b{side}\s*=([^,>]*)", outside_brackets(declaration))
    return found and _number(declaration[slice(*found.span(1))])


def laws_of(text: str, name: str) -> list[tuple[str, str]]:
    """The name of each law that has the parameter as its variate, and the rest of its statement."""
    variate = _VARIATE.format(name)
    by_tilde = rf"(?:[;{{}})]|\belse)\s*{variate}~\s*(\w+)\s*\((?=([^;]*))"
    by_call = rf"\b(\w+)_lu?pdf\s*\(\s*{variate}(?:\||(?<=\))|\))(?=([^;]*))"
    return re.findall(by_tilde, text) + re.findall(by_call, text)


def _is_cut(text: str, kind: str, bounds: tuple[str | None, ...], law: str, rest: str) -> bool:
    is_users = re.search(rf"\breal\s+{law}_lpdf", text)
    is_mended = re.search(rf"{law}_lc?cdf|log\s*\(\s*2\s*\)|log2\s*\(\s*\)", text)
    if is_users or is_mended or re.search(r"\bT\s*\[", rest) or law.startswith(_STRUCTURED):
        return False
    if kind not in UNCONSTRAINED:  # such as an ordered vector
        return True
    support = _SUPPORTS.get(law, (None, None))
    if law == "uniform":
        support = tuple(map(_number, re.split(r"[,)]", rest)[:2]))
    return any(bound not in (None, end) for bound, end in zip(bounds, support, strict=False))
