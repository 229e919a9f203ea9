"""Try changes to the projection, and keep each that saves work on held-out draws."""

import math

from stereojax.adaptation.comparison import evaluations_saved, log_evaluations
from stereojax.adaptation.refit import Choices, Material, Option, Selection, option
from stereojax.adaptation.settings import LARGE_GAIN, NOISE, PATIENCE, ROUGH
from stereojax.fitting.fit import Fit
from stereojax.fitting.learner import Learner, Occasion
from stereojax.fitting.training import is_trainable


def renewed(material: Material, so_far: Selection) -> Selection:
    """With the same parts fitted again."""
    return _tried(material, so_far, so_far.best.choices)


def improved(material: Material, so_far: Selection, is_final: bool = False) -> Selection:
    """Renew the fit, and try each change that is due; or, at the end, each that could pay."""
    if is_final and so_far.has_deferred:
        so_far = so_far._replace(may_defer=False, options={}, layers={})
    so_far = so_far if so_far.options else renewed(material, so_far)
    prices, family = material.problem.prices, material.problem.plan.family
    sphere_price = prices.sphere_fit(len(material.window.training.draws))
    for name, learner in changes(material, so_far, is_final).items():
        like = so_far.recall(name).layer
        price = (prices.layer_fit(learner, like) if learner else sphere_price) + sphere_price
        rival = learner.rival if learner else None
        is_settling = not material.before.num_windows
        is_settling |= max(so_far.gain, material.before.gain) > LARGE_GAIN
        if not is_due(so_far, name, rival, price, is_final, is_settling):
            continue
        if not could_pay(material, so_far, name, learner, price):
            continue
        changed, before = (so_far.best.choices ^ {name}) - {rival}, so_far
        so_far = _tried(material, so_far, changed)
        if learner and learner.incremental and so_far.best.fit.roughness > ROUGH:
            alone = changed - {*family.names} | {name}  # the others may bend it
            so_far = _tried(material, so_far, alone)
        if so_far.best is before.best:
            so_far = so_far._replace(budget=so_far.budget.in_vain(before.budget))
        spent = max(so_far.budget.work - before.budget.work, price)
        next_try = so_far.budget.work + PATIENCE * spent
        so_far = so_far.remembering(name, so_far.recall(name)._replace(next_try=next_try))
    return so_far


def pruned(material: Material, so_far: Selection) -> Selection:
    """Drop each part that saves fewer evaluations than it adds to their price.

    This waits for the end, since parts may pay only together, and once they have their draws.
    """
    last = material.last.incremental_learner
    for name in (*material.problem.plan.family.names, "correlations"):
        is_free = (last and name == last.name) or name in changes(material, so_far, True)
        if name not in so_far.best.choices or not is_free:
            continue
        without, so_far = option(material, so_far, so_far.best.choices - {name})
        if without:
            gain = _saved(material, so_far.best, without)[1]
            # Whatever a part costs: a rough fit may hide a neck, which no price makes up for.
            is_needed = gain < -LARGE_GAIN and without.fit.roughness > ROUGH
            if gain + _cheaper(material, so_far.best.fit, without.fit) > 0 and not is_needed:
                so_far = so_far._replace(best=without, gain=so_far.gain + gain)
    return so_far


def changes(material: Material, so_far: Selection, is_final: bool) -> dict[str, Learner | None]:
    """The parts that may be added or dropped, from the outside in; a layer with its learner."""
    family, has_scores = material.problem.plan.family, material.window.training.has_scores
    found: dict[str, Learner | None] = {}
    if not so_far.best.fit.incremental_learner:
        if is_trainable(material.last.own):
            found["training"] = None
        if "straight" in so_far.best.choices or material.clear_intervals.any():
            found["straight"] = None
        occasion = Occasion(is_final or material.is_longest, has_scores, material.tails.is_heavy)
        learners = reversed(family.learners)
        found |= {x.name: x for x in learners if x.is_due(occasion, so_far.recall(x.name))}
    if family.scale == "auto":
        found["correlations"] = None
    if has_scores and material.may_drop_scores:
        found["scores"] = None
    return found


def is_due(
    so_far: Selection, name: str, rival: str | None, price: float, is_final: bool, is_settling: bool
) -> bool:
    """A change that is not cheap waits until a multiple of its price was spent on other things.

    It also waits while cheaper ones gain much, since the chains have then yet to reach the bulk.
    """
    budget, next_try = so_far.budget, so_far.recall(name).next_try
    if rival in so_far.best.choices and not budget.is_worth(price, NOISE):  # it is seldom beaten
        return False
    if budget.is_worth(PATIENCE * price, NOISE):
        return True
    if next_try is None:
        return is_final or (budget.work > price and not is_settling)
    return budget.may_idle(price) and (is_final or (budget.work > next_try and not is_settling))


def could_pay(
    material: Material, so_far: Selection, name: str, learner: Learner | None, price: float
) -> bool:
    """Whether adding a part would be worth its price, if it removed all the misfit."""
    best, outlook = so_far.best, learner and learner.incremental
    if name in best.choices or (material.window.has_walls and not outlook):
        return True
    potential = log_evaluations(best.fit.roughness) - NOISE
    if learner and outlook:  # it takes several rounds, slows each step, and leaves some misfit
        price, like = price * outlook.usual_rounds, material.window.scales
        potential += material.missed - log_evaluations((outlook.least_misfit * len(like)) ** 2)
        slower = best.fit._replace(learned=(learner.blank(like), *best.fit.learned))
        if potential + _cheaper(material, best.fit, slower) < 0:
            return False
    compiling = _compiling(material, so_far, best.choices | {name})
    return so_far.budget.is_worth(price + compiling, potential)


def _tried(material: Material, so_far: Selection, choices: Choices) -> Selection:
    new, so_far = option(material, so_far, choices)
    if new is None:
        return so_far
    best, budget = so_far.best, so_far.budget
    least, gain, most = _saved(material, best, new)
    compiling = _compiling(material, so_far, choices)
    if choices - {"training"} == best.choices - {"training"}:
        # More draws win unless they clearly lose; on a flat sphere, unless they lose at all.
        if material.window.is_early:  # chains on their way to the bulk may meet little force
            plain = best._replace(misfit=best.misfit._replace(forces=None))
            most = max(most, _saved(material, plain, new)[2])
        elif not (new.fit.num_draws > best.fit.num_draws or new.fit.incremental_learner):
            most = min(most, gain + NOISE)
        is_better = most > 0 and not best.fit.roughness < min(new.fit.roughness, NOISE)
    elif (
        new.fit.incremental_learner and not best.fit.incremental_learner
    ):  # its rounds have only begun
        credit = new.fit.incremental_learner.incremental.first_credit * log_evaluations(
            new.fit.roughness
        )
        hoped = gain + material.missed + min(credit, gain)
        is_faster = hoped + _cheaper(material, best.fit, new.fit) > 0
        # Where HMC mixes well already, only a sphere that is nearly flat gives more draws.
        is_futile = material.before.is_mixing and new.fit.roughness > ROUGH
        is_better = is_faster and not is_futile and budget.is_worth(compiling, hoped)
    else:
        is_better = least > 0 and budget.is_worth(compiling, gain - NOISE)
    return so_far._replace(best=new, gain=so_far.gain + gain) if is_better else so_far


def _saved(material: Material, old: Option, new: Option) -> list[float]:
    has_walls, dimension = material.window.has_walls, material.problem.prices.dimension
    return evaluations_saved(new.misfit, old.misfit, has_walls, dimension).tolist()


def _cheaper(material: Material, old: Fit, new: Fit) -> float:
    """The log of the price of an evaluation under the old fit, over that under the new."""
    price = material.problem.prices.evaluation
    return math.log(price(old.projection) / price(new.projection))


def _compiling(material: Material, so_far: Selection, choices: Choices) -> float:
    """The price of compiling again the moves in use, with room for these choices."""
    plan, prices, budget = material.problem.plan, material.problem.prices, so_far.budget
    if (layers := choices & {*plan.family.names}) <= so_far.best.choices:
        return 0
    moves = (move for move in plan.moves if move.name in budget.compiled)
    return sum(budget.program_price(prices, move, layers) for move in moves)
