"""Every evaluation is counted once, on the host and under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stereojax as sj
from stereojax.density.target import Ledger, Target
from stereojax.engine.batches import Batches
from stereojax.engine.programs import Programs
from tests.helpers import family, layered


def normal(x):
    return -(x**2).sum(axis=1) / 2, -x


def test_every_form_of_a_target_counts_into_one_ledger():
    target, x = Target.of(lambda x: (normal(x)[0], 0 * x), score_cost=7), np.full((5, 3), 0.5)
    np.testing.assert_allclose(target.scored(np.ones(3))(x)[1], -x)
    assert target.ledger.count == 5 * 7
    assert np.all(target.within(0.1, np.zeros(3))(x)[0] == -np.inf)
    target.inside([layered(3).marginal])(x)
    target.without_gradient_in(np.array([1])).scored(np.ones(3))(x)
    assert target.ledger.count == 5 * (7 + 1 + 1 + 3)


def test_traced_loops_and_branches_count_only_the_turns_that_each_data_set_takes():
    def count(turns):
        target = Target.of(normal, Ledger(jnp.zeros((), int)))

        def body(turn):
            target.ledger.when(turn % 2 == 0, lambda x: target(x)[1], points, points)
            return turn + 1

        points = jnp.ones((5, 2))
        target.ledger.while_loop(lambda turn: turn < turns, body, jnp.zeros((), int))
        return target.ledger.count

    assert jax.jit(jax.vmap(count))(jnp.arange(4)).tolist() == [0, 5, 5, 10]


@pytest.mark.parametrize(("flags", "is_run"), [([False, False], False), ([False, True], True)])
def test_under_vmap_work_that_no_data_set_needs_is_not_done(flags, is_run):
    calls = []

    def work(x):  # pure, so that the compiler is free to move it
        return jax.pure_callback(lambda x: calls.append(x) or -x, x, x, vmap_method="expand_dims")

    one = jax.jit(jax.vmap(lambda flag, x: Ledger(0).when(flag, work, x, x)))
    assert one(np.array(flags), np.ones(2)).tolist() == [1 - 2 * flag for flag in flags]
    assert bool(calls) == is_run


@pytest.mark.parametrize(
    "options", [{}, {"use_gradient": False, "num_warmup": 300}, {"method": "smtm"}]
)
def test_warm_up_reports_all_that_the_programs_were_asked_for(key, monkeypatch, options):
    counts, evaluate, take_steps = [], Batches.evaluate, Programs.take_steps

    def evaluating(self, x, *more):
        counts.append(len(x))
        return evaluate(self, x, *more)

    def stepping(*arguments, **options):
        taken = take_steps(*arguments, **options)
        counts.append(0 if taken.num_rounds else taken.trace.info.num_evaluations.sum())
        return taken

    monkeypatch.setattr(Batches, "evaluate", evaluating)
    monkeypatch.setattr(Programs, "take_steps", stepping)
    assert sj.warmup(key, family(), np.zeros(3), **options).num_evaluations == sum(counts)
