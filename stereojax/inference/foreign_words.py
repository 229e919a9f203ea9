"""Answer another sampler's name for an argument with ours."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_OURS = {
    "draws samples num_samples iter_sampling": "Use num_draws, which is for each chain.",
    "chains": "Use num_chains.",
    "tune warmup iter_warmup": "Leave it out, since warm-up stops by itself, or use num_warmup.",
    "random_seed seed rng_key": "Pass the seed, an integer, as the first argument.",
    "thinning": "Use thin.",
    "progressbar progress_bar show_progress": "Use progress.",
    "target_accept target_accept_prob adapt_delta max_treedepth max_tree_depth step_size nuts "
    "nuts_sampler nuts_sampler_kwargs inference_method step init dense_mass metric": (
        "Leave it out: warm-up chooses the kernel and tunes it."
    ),
    "cores parallel_chains chain_method": "Leave it out: every core is used.",
    "inits init_params start": "Use position, or initial_positions for each chain.",
    "idata_kwargs": "For a model's log likelihood, use log_likelihood=True.",
    "return_inferencedata": "Call result.to_arviz().",
}
_ADVICE = {word: advice for words, advice in _OURS.items() for word in words.split()}


def explains_foreign_words(function: Callable[P, T]) -> Callable[P, T]:
    """Before Python finds a missing key, so that a call that was pasted gets the whole answer."""

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        if lines := [f"It has no {name}=. {_ADVICE[name]}" for name in kwargs if name in _ADVICE]:
            raise TypeError("\n".join(["sample got another library's arguments.", *lines]))
        return function(*args, **kwargs)

    return checked
