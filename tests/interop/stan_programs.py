"""Random Stan programs, with data in the forms that users hold them in."""

import numpy as np

# A declaration with sizes, and the number of sizes that it takes.
TYPES = {
    "real": 0,
    "real<lower=0>": 0,
    "real<upper=-2>": 0,
    "real<lower=-1, upper=3>": 0,
    "real<offset=2, multiplier=3>": 0,
    "real<lower=first>": 0,
    "real<lower=first, upper=first + 0.5>": 0,
    "vector[{}]": 1,
    "vector<upper=first>[{}]": 1,
    "row_vector<lower=0, upper=1>[{}]": 1,
    "matrix[{}, {}]": 2,
    "ordered[{}]": 1,
    "positive_ordered[{}]": 1,
    "simplex[1 + {}]": 1,
    "sum_to_zero_vector[1 + {}]": 1,
    "corr_matrix[1 + {}]": 1,
    "cov_matrix[1 + {}]": 1,
    "cholesky_factor_corr[1 + {}]": 1,
}
DATA_TYPES = {"int": 0, "real": 0, "vector[{}]": 1, "row_vector[{}]": 1, "matrix[{}, {}]": 2}


def declaration(generator, types):
    """A type with sizes from 0 to 3, perhaps as an array; and those sizes."""
    kind = generator.choice(list(types))
    outer = generator.integers(0, 4, generator.choice([0, 0, 1, 2])).tolist()
    inner = generator.integers(0, 4, types[kind]).tolist()
    array = f"array[{', '.join(f'K - {2 - size}' for size in outer)}] " * bool(outer)
    return array + kind.format(*inner), (*outer, *inner)


def with_parameters(seed):
    """A program whose density is zero for some values, and its data."""
    generator = np.random.default_rng(seed)
    declared = "".join(f"{declaration(generator, TYPES)[0]} p{i};\n" for i in range(4))
    count = int(generator.integers(1, 4))
    code = f"""
    data {{ int K; int N; array[N] int y; }}
    transformed data {{ real centre = normal_rng(0, 1); }}
    parameters {{ real first; {declared} }}
    transformed parameters {{ real<lower=-1.5> held = first; }}
    model {{
      first ~ normal(centre, 1);
      if (N > 9) y ~ poisson(1); else for (n in 1:N) y[n] ~ poisson_log(first);
      if (first > 1.5) reject("too large");
    }}
    generated quantities {{ real seen = centre; }}
    """
    return code, {"K": 2, "N": count, "y": generator.integers(0, 5, count)}


def with_data(seed):
    """A program that reports its datum ``x`` as ``seen``, and a value of the right shape."""
    generator = np.random.default_rng(seed)
    kind, shape = declaration(generator, DATA_TYPES)
    code = f"""
    data {{ int K; /* x; */ {kind} x; }} parameters {{ real m; }} model {{ m ~ std_normal(); }}
    generated quantities {{ {kind} seen = x; }}
    """
    value = (
        generator.integers(0, 9, shape) if kind.endswith("int") else generator.normal(size=shape)
    )
    return code, np.asarray(value)
