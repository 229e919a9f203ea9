data { int I; array[I] int n; array[I] int N; vector[I] x1; vector[I] x2; }
transformed data {
  matrix[I, 4] design = append_col(append_col(rep_vector(1, I), x1), append_col(x2, x1 .* x2));
}
parameters { vector[4] alpha; vector[I] b; real<lower=0> tau; }
model {
  alpha ~ normal(0, 1000);
  tau ~ gamma(0.001, 0.001);
  b ~ normal(0, inv_sqrt(tau));
  n ~ binomial_logit(N, design * alpha + b);
}
