"""Data for models with discrete unknowns, and their exact answers, which SciPy alone computes."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import stereojax as sj
from tests.helpers import MAX_Z


class Exact(NamedTuple):
    log_evidence: float
    chances: list  # pairs of a function of the draws that gives indicators, and their means


def worst_error(exact, draws):
    """In standard errors, at the ESS that the indicators show."""
    errors = []
    for indicators, chances in exact.chances:
        table = sj.diagnostics.summary(1.0 * indicators(draws))
        ess = np.nan_to_num(table["ess_bulk"], nan=400).clip(400, 16_000)
        variances = (np.ravel(chances) * (1 - np.ravel(chances))).clip(min=1e-3)
        errors.append(np.max(np.abs(table["mean"] - np.ravel(chances)) / np.sqrt(variances / ess)))
    return max(errors)


def assert_right(exact, result):
    assert worst_error(exact, result.draws) < MAX_Z
    found = sj.evidence(1, result)
    assert abs(found.log_evidence - exact.log_evidence) < MAX_Z * found.error + 1e-3 < 0.5


def _normalised(logs):
    return special.logsumexp(logs), special.softmax(logs)


def counts_with_a_change(length):
    return np.random.default_rng(0).poisson(np.where(np.arange(length) < 0.4 * length, 3, 1.5))


def changepoint(y, missing=()):
    """``change`` is uniform on 0 to len(y). The rates before it and from it on are Exponential."""
    seen, places = ~np.isin(np.arange(len(y)), missing), np.arange(len(y) + 1)
    totals, sizes = (np.r_[0, np.cumsum(x * seen)] for x in (y, 1))
    shapes, rates = (
        1 + np.array([totals, totals[-1] - totals]),
        1 + np.array([sizes, sizes[-1] - sizes]),
    )
    logs = (special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0)
    total, weights = _normalised(logs - np.log(len(places)) - special.gammaln(y[seen] + 1).sum())
    cuts = np.searchsorted(np.cumsum(weights), [0.1, 0.3, 0.5, 0.7, 0.9])
    early = stats.gamma.cdf(3, shapes[0], scale=1 / rates[0])
    chances = [
        (lambda d: d["change"][..., None] <= cuts, np.cumsum(weights)[cuts]),
        (
            lambda d: (d["early"] < 3) & (d["change"] <= cuts[2]),
            (early * weights)[: cuts[2] + 1].sum(),
        ),
    ]
    if len(missing):
        small = stats.nbinom.cdf(1, shapes, rates / (rates + 1))
        each = [weights @ np.where(t < places, *small) for t in missing]
        chances.append((lambda d: d["y"][..., missing] <= 1, each))
    return Exact(total, chances)


CENTRES = np.array([-2.0, 0.0, 3.0])
POINTS = np.random.default_rng(0).normal(np.resize(CENTRES, 200) + 0.5)


def labels():
    """``z`` is uniform over CENTRES, and each point is normal round its centre plus ``shift``."""
    grid = np.linspace(-1, 2, 3001)
    joint = stats.norm.logpdf(POINTS[:, None], CENTRES + grid[:, None, None]) - np.log(3)
    logs = special.logsumexp(joint, axis=2).sum(axis=1) + stats.norm.logpdf(grid)
    total, weights = _normalised(logs + np.log(grid[1] - grid[0]))
    each = np.tensordot(weights, special.softmax(joint, axis=2), 1)
    return Exact(
        total,
        [
            (lambda d: d["z"][..., :20, None] == np.arange(3), each[:20]),
            (lambda d: d["shift"] < 0.5005, weights[grid < 0.5005].sum()),
            (lambda d: d["size"] == (d["z"] == 0).sum(axis=2), 1),
        ],
    )


SITES = np.repeat(np.arange(60), np.arange(60) % 4 + 1)  # of each visit
_generator = np.random.default_rng(1)
SIGHTINGS = (_generator.random(60) < 0.6)[SITES] * (_generator.random(len(SITES)) < 0.5) * 1


def occupancy():
    """``z`` is Bernoulli(``psi``), a sighting Bernoulli(z ``p``); both chances are uniform."""
    grid = (np.arange(300) + 0.5) / 300
    psi, p = grid[:, None, None], grid[:, None]
    hits, visits = np.bincount(SITES, SIGHTINGS), np.bincount(SITES)
    present = psi * p**hits * (1 - p) ** (visits - hits)
    either = present + (1 - psi) * (hits == 0)
    total, weights = _normalised(np.log(either).sum(axis=2) - 2 * np.log(300))
    return Exact(
        total,
        [
            (lambda d: d["z"] == 1, np.tensordot(weights, present / either, 2)),
            (lambda d: d["psi"] < 0.6, weights[:180].sum()),
        ],
    )


CAUGHT = np.array([53, 57, 66, 67, 72])


def unknown_total():
    """``n`` is Poisson(150), and CAUGHT are Binomial(n, ``p``) with a uniform p."""
    n = np.arange(CAUGHT.max(), 1000)
    ways = np.log(special.comb(n[:, None], CAUGHT)).sum(axis=1)
    logs = ways + special.betaln(CAUGHT.sum() + 1, 5 * n - CAUGHT.sum() + 1)
    total, weights = _normalised(logs + stats.poisson.logpmf(n, 150))
    cuts = np.arange(130, 171, 10)
    return Exact(total, [(lambda d: d["n"][..., None] <= cuts, weights @ (n[:, None] <= cuts))])


def repeated_counts(num_sites):
    generator = np.random.default_rng(2)
    return generator.binomial(generator.poisson(4, (num_sites, 1)), 0.6, (num_sites, 3))


def abundance(y):
    """``n`` is Poisson(``rate``) at each site, and y Binomial(n, ``p``). The priors are uniform."""
    rate, p, n = (np.arange(200) + 0.5) / 20, (np.arange(200) + 0.5) / 200, np.arange(80)
    seen = stats.binom.pmf(y[:, None], n[:, None], p[:, None, None, None]).prod(axis=3)
    prior = stats.poisson.pmf(n, rate[:, None])
    sites = np.einsum("rn,psn->rps", prior, seen) + 1e-300
    total, weights = _normalised(np.log(sites).sum(axis=2) - 2 * np.log(200))
    least = np.einsum("rn,psn->rps", prior, seen * (n == y.max(axis=1)[:, None])) / sites
    return Exact(
        total,
        [
            (lambda d: d["n"] == y.max(axis=1), np.tensordot(weights, least, 2)),
            (lambda d: d["p"] < 0.6, weights[:, :120].sum()),
        ],
    )


def selection_data(count):
    generator = np.random.default_rng(3)
    x = np.linalg.qr(generator.normal(size=(40, count)))[0] * 3
    return x, generator.normal(x @ (np.arange(count) % 3 == 0))


def selection(x, y):
    """y is normal round x (``z`` ``beta``). The columns are orthogonal, so the sum factorises."""
    scores = y @ x / 3
    odds = stats.norm.logpdf(scores, 0, 10**0.5) - stats.norm.logpdf(scores)
    total = stats.norm.logpdf(y).sum() + np.sum(np.logaddexp(0, odds) - np.log(2))
    return Exact(total, [(lambda d: d["z"] == 1, special.expit(odds))])


SERIES = np.array([0.1, 0.9, 1.3, 0.4, -0.2, 0.6, 1.1])


def markov_chain():
    """``z`` starts from 0 and stays with the uniform chance ``stay``; SERIES is Normal(z, 0.5)."""
    paths = np.array(list(itertools.product((0, 1), repeat=len(SERIES))))
    moves = np.abs(np.diff(paths, prepend=0)).sum(axis=1)
    logs = special.betaln(moves + 1, len(SERIES) - moves + 1)
    total, weights = _normalised(logs + stats.norm.logpdf(SERIES, paths, 0.5).sum(axis=1))
    return Exact(
        total,
        [
            (lambda d: d["z"] == 1, weights @ paths),
            (lambda d: np.diff(d["z"]) == 0, weights @ (np.diff(paths) == 0)),
        ],
    )
