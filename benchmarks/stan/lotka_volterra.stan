functions {
  vector slope(vector logs, vector r) {
    return [r[1] - r[2] * exp(logs[2]), r[4] * exp(logs[1]) - r[3]]';
  }
}
data { int N; vector[2] y_init; array[N] vector[2] y; }
parameters { vector<lower=0>[4] rates; vector<lower=0>[2] sigma; vector<lower=0>[2] start; }
model {
  vector[2] logs = log(start);
  rates ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  sigma ~ lognormal(-1, 1);
  start ~ lognormal(log(10), 1);
  y_init ~ lognormal(logs, sigma);
  for (year in 1:N) {
    for (quarter in 1:4) {  // a Runge-Kutta step
      vector[2] first = slope(logs, rates);
      vector[2] second = slope(logs + first / 8, rates);
      vector[2] third = slope(logs + second / 8, rates);
      logs += (first + 2 * second + 2 * third + slope(logs + third / 4, rates)) / 24;
    }
    y[year] ~ lognormal(logs, sigma);
  }
}
