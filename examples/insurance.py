"""Claim frequency from a raw table of policies: a cross-validated lasso, its path, standard errors.

The policies are simulated, so the true effects are known. Writes insurance_path.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torch_reuse.estimators import ReuseRegressor, ReuseRegressorCV

rng, rows = np.random.default_rng(0), 50_000
policies = pd.DataFrame(
    {
        "driver_age": pd.cut(rng.integers(18, 85, rows), [17, 25, 40, 65, 85]),
        "region": rng.choice(["city", "coast", "hills", "suburb"], rows),
        "fuel": rng.choice(np.array(["diesel", "petrol", None]), rows, p=[0.35, 0.6, 0.05]),
        "colour": rng.choice(["black", "blue", "grey", "red", "white"], rows),
        "garaged": rng.random(rows) < 0.4,
        "past_claims": rng.poisson(0.3, rows),
        "years": rng.uniform(0.1, 1, rows),
    }
)
true_rate = 0.1 * np.exp(
    0.7 * (policies["driver_age"].cat.codes == 0)
    + 0.4 * (policies["region"] == "city")
    - 0.25 * policies["garaged"]
    + 0.3 * policies["past_claims"]
)
policies["claims"] = rng.poisson(true_rate * policies["years"])

# Choose the features on one half. Standard errors would not hold on the rows that chose them.
X, y = policies.drop(columns=["years", "claims"]), policies["claims"]
offset, first = np.log(policies["years"]), policies.index < rows // 2
lasso = ReuseRegressorCV("poisson", l1_ratio=1, groups="columns", alphas=12, cv=3, random_state=0)
lasso.fit(X[first], y[first], offset=offset[first])
kept = list(dict.fromkeys(name.split("[")[0] for name in lasso.feature_names_[lasso.coef_ != 0]))
print(f"alpha = {lasso.alpha_:.2g} keeps {kept}")

held_out = {"X": X.loc[~first, kept], "y": y[~first], "offset": offset[~first]}
model = ReuseRegressor("poisson", alpha=0, drop_first=True).fit(**held_out)
print(model.coef_table(**held_out, robust=True).round(3).to_string())

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 7), layout="constrained")
above.set_prop_cycle(color=plt.colormaps["tab20"].colors)
above.semilogx(lasso.alphas_, lasso.coef_path_.mean(0), label=lasso.feature_names_)
above.set(ylabel="coefficient, mean over the folds")
below.semilogx(lasso.alphas_, -lasso.scores_.mean(0))
below.set(xlabel="alpha", ylabel="held-out loss")
for axes in above, below:
    axes.axvline(lasso.alpha_, color="grey", linestyle=":")
figure.legend(loc="outside right upper", fontsize="small")
figure.savefig("insurance_path.png")
