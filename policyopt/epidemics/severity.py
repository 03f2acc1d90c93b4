"""The severity of COVID-19 by decade of age, from 0-9 to 80+: the estimates of Verity et al. (2020)."""

HOSPITAL_SHARE = [0.001, 0.003, 0.012, 0.032, 0.049, 0.102, 0.166, 0.243, 0.273]  # of symptomatic cases
CRITICAL_SHARE = [0.05, 0.05, 0.05, 0.05, 0.063, 0.122, 0.274, 0.432, 0.709]  # of those in hospital
