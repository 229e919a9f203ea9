data { int N; int J; array[N] int county_idx; vector[N] floor_measure; vector[N] log_radon; }
parameters { vector[J] alpha; vector[J] beta; vector[2] mu; vector<lower=0>[3] sigma; }
model {
  mu ~ normal(0, 10);
  sigma ~ std_normal();
  alpha ~ normal(mu[1], sigma[1]);
  beta ~ normal(mu[2], sigma[2]);
  log_radon ~ normal(alpha[county_idx] + floor_measure .* beta[county_idx], sigma[3]);
}
