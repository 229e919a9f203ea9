data { int I; int J; array[I, J] int y; }
parameters { vector[I] a; vector[I] b; real mu; vector<lower=0>[3] sigma; vector[J] theta; }
model {
  mu ~ normal(0, 5);
  sigma ~ cauchy(0, 2);
  theta ~ normal(0, sigma[1]);
  a ~ normal(0, sigma[2]);
  b ~ normal(mu, sigma[3]);
  for (item in 1:I) y[item] ~ bernoulli_logit(exp(a[item]) * (theta - b[item]));
}
