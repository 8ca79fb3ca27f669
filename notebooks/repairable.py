# %% [markdown]
# # RESTART for highly dependable repairable systems
#
# This notebook follows Villén-Altamirano's *Asymptotic Analysis of RESTART Estimators in Highly Dependable
# Systems*. A trajectory that reaches a threshold is retried many times, so the cost of a given relative error
# grows as $(1 - \ln P)^2$, where that of crude simulation grows as $1/P$.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import rarejax as rj
from rarejax.dist import Exponential

key, repair = jax.random.key(0), Exponential(1.0)
groups = rj.Repairable.from_groups


def restart(model, importance="remaining", **options):
    return rj.estimate(key, model, method="restart", importance=importance, rtol=0.1, **options)


# %% [markdown]
# ## Tables I and II
#
# One type of unit with one crew, down to $10^{-42}$, and three types with ample repair.

# %%
systems = {f"1 × {n}": groups(n, 1, Exponential(1e-3), repair, crews=1) for n in (5, 20)}
systems["3 × 12"] = groups([12] * 3, 2, Exponential([0.01, 0.015, 0.0002]), repair)
runs = {name: restart(model) for name, model in systems.items()}
for name, run in runs.items():
    exact, details = rj.estimate(key, systems[name]).value, run.details
    print(
        f"{name:7} exact {exact:.2e}  RESTART {run.value:.2e} ± {run.rel_error:.0%}  "
        f"f_T {details.f_T:4.1f}  f_R {details.f_R:.2f}  gain {details.gain:.0e}"
    )

# %% [markdown]
# ## The cost
#
# The number of events that a 10% error takes is $100 f_V f_O f_R f_T (1 - \ln P)^2$. Nearly all of the loss is
# $f_T$: thresholds cannot be closer together than one failure.

# %%
depth = np.array([1 - np.log(run.details.probability) for run in runs.values()])
cost = [100 / (run.details.gain * run.details.probability) for run in runs.values()]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.loglog(depth, cost, "o", label="measured")
left.loglog(np.sort(depth), 1000 * np.sort(depth) ** 2, label=r"$1000\,(1 - \ln P)^2$")
left.set(xlabel=r"$1 - \ln P$", ylabel="events for a 10% error")
left.legend()
details = runs["1 × 20"].details
right.semilogy(details.level_probabilities[1:], "o-", label="chance of the next level")
right.semilogy(1 / details.retrials, "s-", label="1 / retrials")
right.set(xlabel="threshold", title="20 units")
right.legend()
plt.show()

# %% [markdown]
# ## Table III: the importance function
#
# Six types with unequal redundancy share one crew. The first function counts the failures still needed, the second
# the failed share of a type, and the automatic one uses the rates as well.

# %%
life = Exponential([0.0015, 0.0025, 0.0025, 0.002, 0.002, 0.002])
six = groups([5, 4, 6, 11, 11, 11], [1, 1, 1, 5, 5, 5], life, repair, crews=1)
print("exact      1.34e-09")
for importance in ("remaining", "fraction", "auto"):
    run = restart(six, importance, max_evals=10_000_000)
    events = 100 / (run.details.gain * run.details.probability)
    print(f"{importance:10} {run.value:.2e} ± {run.rel_error:.0%}  {events:.1e} events for 10%")
