"""A user's program for release 0.2.0, which uses every public name. It must never be edited."""

import dataclasses
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import stereojax as sj

jax.config.update("jax_enable_x64", True)
jax.devices()
warnings.simplefilter("error", sj.SamplingWarning)
folder, key = Path(sys.argv[1]), jax.random.key(0)
assert isinstance(sj.__version__, str)


def near(value, expected, tolerance=1e-8):
    np.testing.assert_allclose(value, expected, rtol=0, atol=tolerance)


# Targets
normal = sj.targets.gaussian(dimension=3, loc=np.zeros(3), cov=np.ones(3))
for target in (
    normal.replace(),
    sj.targets.student_t(dimension=3, df=4, loc=np.ones(3), cov=np.eye(3)),
    sj.targets.product_t(dimension=2, df=3, scale=2.0),
    sj.targets.product(dimension=2, logpdf=jax.scipy.stats.norm.logpdf, sampler=jax.random.normal),
    sj.targets.skew_t(skew=np.array([1.0, 0.0]), df=3),
    sj.targets.funnel(dimension=4),
    sj.targets.banana(dimension=2, curvature=1.0),
):
    assert isinstance(target, sj.targets.Target)
    exact = target.sample(key=key, num_draws=5)
    assert exact.shape == (5, target.dimension) and np.isfinite(target.logdensity(exact[0]))
regression = sj.targets.cauchy_regression(design=None, response=None, a=0.1, b=0.1)
assert np.isfinite(regression.logdensity(jnp.zeros(regression.dimension)))


# Projections and layers
class Shift(sj.Layer):
    offset: jax.Array

    learning_rate = 0.0

    def forward(self, w):
        return w + self.offset

    def inverse(self, x):
        return x - self.offset

    def log_jacobian(self, w):
        return 0.0


x = jnp.array([0.3, -1.0, 2.0])
low_rank = sj.LowRankScale(diagonal=np.ones(3), basis=np.eye(3)[:, :1], stretch=np.array([2.0]))
near(low_rank.solve(w=low_rank.apply(y=x)), x)
near(low_rank.transpose(gradient=x), low_rank.apply(x))
assert low_rank.replace().log_det(dimension=3) > 0 and low_rank.basis.shape == (3, 1)
assert low_rank.diagonal.shape == (3,) and low_rank.stretch.shape == (1,)
radial = sj.Radial(knots=[-1.0, 0.0, 1.0], slopes=[0.8, 1.0, 1.2]).replace()
near(radial.inverse(log_radius=radial.forward(s=x)), x)
assert len(radial.knots) and len(radial.slopes)
marginal = sj.Marginal(loc=0.1, scale=1.1, left_tail=0.1, right_tail=0.2, skew=0.1).replace()
near(marginal.inverse(x=marginal.forward(w=x)), x)
assert np.isfinite(marginal.log_jacobian(w=x)) and marginal.spline is None
near([marginal.loc, marginal.scale, marginal.skew], [0.1, 1.1, 0.1])
near([marginal.left_tail, marginal.right_tail], [0.1, 0.2])
projection = sj.Projection(
    loc=0.1, scale=low_rank, radius=1.5, radial=radial, marginal=marginal, layers=[Shift(0.1)]
)
near(projection.forward(z=projection.inverse(x=x)), x)
assert np.isfinite(projection.log_jacobian(z=projection.inverse(x)))
assert projection.replace(radius=2.0).radius == 2 and projection.loc == 0.1
assert (projection.scale, projection.radial, projection.marginal) == (low_rank, radial, marginal)
assert projection.layers[0].replace(offset=1.0).offset == 1
assert sj.uniform_start(key=key, like={"a": x}, projection=projection)["a"].shape == (3,)

# Kernels. Chains that start from exact draws stay exact, so their mean square is 1 ± 0.026.
f, starts = normal.logdensity, normal.sample(key, 1000)
bouncy = sj.sbps(f, 1.0, 1.0, 1.7, rate_bound=None, max_horizon=0.25, max_evaluations=1000)
for kernel in (
    sj.sps(logdensity=f, step_size=0.5, radius=1.7),
    sj.gsps(f, step_size=0.5, loc=np.zeros(3), cov=np.eye(3), radius=1.7),
    sj.gsps(f, 0.5, eigvals=np.ones(3), eigvecs=np.eye(3)),
    sj.rsps(f, step_size=0.5, radius=1.7),
    sj.sss(f, uniform_tries=1, projection=projection),
    sj.shmc(f, step_size=0.2, num_steps=3, radius=1.7, jitter=0.1, caution=0.1, max_kick=2.0),
    sj.smtm(f, step_size=0.5, num_tries=3, radius=1.7, weights="local"),
    sj.rwm(f, step_size=1.0),
    sj.bps(f, refresh_rate=1.0, duration=1.0, max_horizon=2.0, max_evaluations=1000),
    bouncy,
):
    assert isinstance(kernel, sj.Kernel) and kernel.uses_gradient in (True, False)
    states = jax.vmap(kernel.init)(jax.random.split(jax.random.key(1), 1000), starts)
    states, trace = sj.run(jax.random.key(2), kernel, states, num_draws=2, thin=2, keep=jnp.square)
    assert isinstance(trace, sj.Trace) and trace.replace().logdensity.shape == (1000, 2)
    near(trace.draws[:, -1].mean(), 1, 0.12)
state, info = jax.jit(bouncy.replace().step)(key, bouncy.init(key=key, position=x))
assert isinstance(state, sj.State) and isinstance(info, sj.Info) and bouncy.projection is not None
near(state.logdensity, bouncy.logdensity(state.position))
assert state.replace().point.shape == state.velocity.shape == state.gradient.shape == (4,)
assert np.isfinite(state.point_logdensity) and state.horizon > 0
assert info.num_evaluations > 0 and info.num_nonfinite == 0 and not info.replace().hit_wall
assert min(info.num_bounces, info.num_refreshes, info.num_bound_violations) >= 0
assert info.is_divergent is None and not info.reached_limit

path = sj.skeleton(key=key, kernel=bouncy, state=state, num_events=2000)
assert isinstance(path, sj.Skeleton) and path.replace().kinds[0] == path.START
assert set(np.unique(path.kinds)) <= {path.START, path.BOUNCE, path.REFRESH, path.WALL, path.LIMIT}
assert len(path.times) == len(path.positions) == len(path.points) == len(path.velocities)
near(path.at(times=path.times[:3]), path.positions[:3], 1e-6)
assert path.info.num_evaluations.sum() > 0
ess = path.ess(function=lambda x: x[0], num_batches=20, resolution=0.2)
near(path.average(function=lambda x: x[0], resolution=0.2), 0, 4.5 / ess**0.5)
assert path.ess_per_switch(function=lambda x: x[0]) > 0


# The whole call
def logdensity(p):
    return jnp.log(p["rate"]) - p["rate"] + jnp.cos(p["angle"]) - p["x"] @ p["x"] / 2


position, own = {"angle": 0.0, "rate": 1.0, "x": np.zeros(2)}, Shift(0.0)
limits = {"bounds": ({"rate": 0}, None), "period": {"angle": 2 * np.pi}}
options = {"scale": "diagonal", "layers": ["affine", "radial", own], "use_gradient": True} | limits
arguments = key, logdensity, position, "auto", 16, None, 500, 2, False, folder / "run"
result = sj.sample(*arguments, devices=jax.devices()[:1], **options)
assert isinstance(result, sj.Result) and result.warnings == () and result.method in result.reason
near(result.draws["rate"].mean(), 2, 0.15)
assert result.logdensity.shape == result.info.is_accepted.shape == (16, 500)
assert result.info.acceptance_rate.mean() > 0.5 and result.num_warmup_evaluations > 0
assert result.sampling_seconds > 0 and isinstance(result.projection, sj.Projection)
assert result.fitted_projection is None or isinstance(result.fitted_projection, sj.Projection)
assert (result.coords, result.dims, result.observed_data, result.constant_data) == (None,) * 4
assert isinstance(result.tails, sj.TailReport) and result.tails.replace().index > 0
assert result.tails.is_bounded == (result.tails.growth <= 0.05)
assert result.tails.suits_sbps in (True, False) and dataclasses.replace(result).method
summary = result.summary()
assert isinstance(summary, sj.Summary) and summary.names == ["angle", "rate", "x[0]", "x[1]"]
assert summary["r_hat"] is summary.columns["r_hat"]
assert sj.run(key, result.kernel, result.states, 2)[1].draws["x"].shape == (16, 2, 2)
result.save(path=folder / "result.npz")
for stored in ("result.npz", "run"):
    near(sj.load(path=folder / stored, layers=[own]).draws["x"], result.draws["x"], 0)
found = sj.evidence(key, sj.load(folder / "result.npz", [own]), logdensity, num_draws=4000)
assert isinstance(found, sj.Evidence) and found.warnings == ()
near(found.log_evidence, np.log(4 * np.pi**2 * np.i0(1)), 4.5 * found.error)
assert "extra" in result.to_arviz(log_likelihood={"extra": result.logdensity}).log_likelihood

tuned = sj.warmup(key, f, None, "sss", 16, 200, initial_positions=starts[:16])
assert isinstance(tuned, sj.Tuned) and tuned.replace().method in tuned.reason
assert tuned.num_evaluations > 0
draws = sj.run(key, tuned.kernel, tuned.states, 500)[1].draws
boxed = sj.black_box(function=lambda x: -(x**2).sum(axis=1) / 2, batched=True)
near(sj.sample(key, boxed, np.zeros(1), num_draws=200, keep=jnp.square).draws.mean(), 1, 0.2)

# Diagnostics and plots
fitted = tuned.kernel.projection
assert sj.diagnostics.esjd(draws=draws) > 1
assert sj.diagnostics.autocorrelation(draws=draws, max_lag=3).shape == (4, 3)
assert sj.diagnostics.latitude(draws=draws, projection=fitted).shape == (16, 500)
assert sj.diagnostics.summary(draws=draws)["ess_bulk"].min() > 400
assert sj.diagnostics.tails(logdensity=f, draws=draws, projection=fitted).index == np.inf
assert sj.plots.latitude(draws=draws, projection=fitted, ax=plt.subplot()).has_data()
assert sj.plots.radial_map(projection=fitted, dimension=3, ax=None).has_data()
assert sj.plots.tail_quantiles(draws=draws, names=["x[0]"], ax=None).has_data()
assert sj.plots.sphere_path(path=draws[0, :20, :2], projection=sj.Projection()).has_data()

# Theory
theory, shape = sj.theory, {"fisher": 1.5, "mean": 0, "sd": 1, "radius_ratio": 1}
near(theory.fisher_information(logpdf=jax.scipy.stats.norm.logpdf, loc=0.0, scale=1.0), 1, 1e-4)
near(theory.student_t_fisher_information(df=1e6), 1, 1e-3)
ell = theory.optimal_ell(**shape)
near(theory.acceptance(ell=ell, **shape), 0.234, 1e-3)
near(theory.esjd(ell=ell, **shape), theory.esjd_at_acceptance(rate=0.234, **shape), 1e-3)
step = theory.step_size_from_ell(ell=ell, dimension=100, radius_ratio=1)
near(theory.ell_from_step_size(step_size=step, dimension=100, radius_ratio=1), ell)
near(theory.optimal_step_size(dimension=100, **shape), step)
assert theory.diffusion_speed(ell=ell, fisher=1.5) > 0 and theory.efficiency_ratio(**shape) > 1
assert np.isfinite(theory.g(k=1.0, latitude=0.2))
assert abs(theory.proposed_latitude(0.1, 0.1, 100, normal=0.3, chi_square=99.0, form="exact")) < 1


# Bridges
def bridges():
    import numpyro
    import numpyro.distributions as dist
    import pymc as pm

    algorithm = sj.interop.blackjax.as_sampling_algorithm(kernel=sj.sss(f))
    assert algorithm.step(key, algorithm.init(x))[0].position.shape == (3,)

    def model(shape, count=None):
        numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(shape))), obs=count)

    # In each the rate's posterior is a Gamma(5, 2), of mean 2.5 and standard deviation 1.1.
    bridge, median, quick = sj.interop.numpyro, numpyro.infer.init_to_median, {"method": "sss"}
    result = bridge.sample(key, model, (2.0,), {"count": 3}, init_strategy=median, **quick)
    near(result.draws["rate"].mean(), 2.5, 0.1)
    assert result.observed_data == {"count": 3}
    result = bridge.sample_constrained(
        key,
        logdensity=lambda p: 4 * jnp.log(p["rate"]) - 2 * p["rate"],
        position={"rate": 1.0},
        constraints={"rate": dist.constraints.positive},
        **quick,
    )
    near(result.draws["rate"].mean(), 2.5, 0.1)
    kernel = bridge.Stereo(model=model, method="sss", num_warmup=300, init_strategy=median)
    assert kernel.sample_field in kernel.default_fields
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=4000, progress_bar=False)
    mcmc.run(key, 2.0, count=3, extra_fields=("potential_energy", "accept_prob", "num_steps"))
    near(mcmc.get_samples()["rate"].mean(), 2.5, 0.15)

    with pm.Model(coords={"day": ["Monday"]}) as built:
        rate = pm.Gamma("rate", pm.Data("shape", 2.0), 1)
        pm.Poisson("count", rate, observed=[3], dims="day")
    result = sj.interop.pymc.sample(key, model=built, initvals={"rate": 2.0}, **quick)
    near(result.draws["rate"].mean(), 2.5, 0.1)
    assert result.dims["count"] == ["day"] and list(result.coords["day"]) == ["Monday"]
    assert result.constant_data["shape"] == 2
    # PyMC's own name for the unconstrained value says which scale is meant.
    given = {
        "initial_positions": {"rate_log__": np.zeros(16)},
        "bounds": ({"rate_log__": -9}, None),
    }
    near(sj.interop.pymc.sample(key, built, **given | quick).draws["rate"].mean(), 2.5, 0.1)


bridges()
print("done")
