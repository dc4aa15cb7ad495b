"""Claim frequency from a raw table of policies: a formula, a summary and a plot of relativities.

The policies are simulated, so the true effects are known. Writes insurance_relativities.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torch_reuse.estimators import ReuseRegressor

rng, rows = np.random.default_rng(0), 50_000
policies = pd.DataFrame(
    {
        "age": rng.integers(18, 85, rows),
        "region": rng.choice(["city", "coast", "hills", "suburb"], rows),
        "fuel": rng.choice(np.array(["diesel", "petrol", None]), rows, p=[0.35, 0.6, 0.05]),
        "garaged": rng.random(rows) < 0.4,
        "past_claims": rng.poisson(0.3, rows),
        "years": rng.uniform(0.1, 1, rows),
    }
)
true_rate = 0.1 * np.exp(
    np.exp((18 - policies["age"]) / 8)
    + 0.4 * (policies["region"] == "city")
    - 0.25 * policies["garaged"]
    + 0.3 * policies["past_claims"]
)
policies["claims"] = rng.poisson(true_rate * policies["years"])

model = ReuseRegressor(
    "poisson",
    formula="claims ~ bs(age, df=4) + region + fuel + garaged + past_claims + offset(log(years))",
    reference_levels={"region": "suburb", "fuel": "petrol"},
    alpha=0,
).fit(policies)
summary = model.summary(policies, robust=True, exponentiate=True)
print(summary)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
factors = summary.table.filter(regex="^(?!bs|intercept)", axis=0)[::-1]
left.hlines(factors.index, factors["ci_lower"], factors["ci_upper"])
left.plot(factors["exp_coef"], factors.index, "o")
left.axvline(1, color="grey", linestyle=":")
left.set(xlabel="relativity, with its 95% interval")

# A spline's coefficients mean little one by one, so predict for one policy at every age.
ages = np.arange(18, 85)
rates = model.predict(policies.loc[[0] * len(ages)].assign(age=ages))
right.plot(ages, rates / rates[ages == 45])
right.axhline(1, color="grey", linestyle=":")
right.set(xlabel="driver's age", ylabel="relativity to age 45")
figure.savefig("insurance_relativities.png")
