# %% [markdown]
# # Which technique for which problem?
#
# Morio, Balesdent, Jacquemart and Vergé (2014) sort the methods for a rare event of a static model into four
# families: tail fitting, simulation, geometry and surrogates. This notebook runs one of each on a series
# system with four failure modes, whose probability is 2.222795e-3.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rarejax as rj
from rarejax import limit_state

jax.config.update("jax_enable_x64", True)
key, EXACT = jax.random.key(0), 2.222795e-3


def four_branch(x):
    along, across = (x[0] + x[1]) / 2**0.5, (x[0] - x[1]) / 2**0.5
    return jnp.minimum(3 + 0.2 * across**2 - abs(along), 2**0.5 * (3.5 - abs(across)))


model = rj.LimitState(four_branch, [rj.dist.Normal(0.0, 1.0)] * 2)
results = {
    "crude": limit_state.crude(key, model, 20_000),
    "tail fit": limit_state.tail_fit(key, model, 2_000),
    "importance sampling": limit_state.importance_sampling(key, model, 5_000),
    "subset": limit_state.subset(key, model, 5_000),
    "FORM": limit_state.form(model),
    "kriging": limit_state.kriging(key, model, 50_000),
}

# %% [markdown]
# ## Accuracy and cost
#
# The intervals of the approximations, in orange, leave out the error of the approximation itself.

# %%
_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for name, result in results.items():
    colour, label = "C1" if result.approximate else "C0", f"{name} ({int(result.n_evals):,} calls)"
    ax.plot(np.divide(result.interval(), EXACT), [label] * 2, color=colour)
    ax.plot(result.value / EXACT, label, "o", color=colour)
ax.axvline(1, color="k", linewidth=0.8)
ax.set(xlabel="estimate / exact, with its 95% interval")
plt.show()

# %% [markdown]
# ## Where the methods look
#
# FORM finds a design point on each branch. Kriging starts from a spread of points, then calls `g` only near
# the likely parts of the boundary.

# %%
grid = np.meshgrid(*[np.linspace(-6.5, 6.5, 300)] * 2)
process = results["kriging"].details.surrogate.process
_, ax = plt.subplots(figsize=(5, 5), layout="constrained")
ax.contourf(*grid, four_branch(grid), [-100, 0], colors="0.88")
ax.plot(*process.u[:, : int(process.count)], ".", label="calls made by kriging")
ax.plot(*results["FORM"].details.design_points.T, "*", markersize=14, label="design points")
ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
ax.legend()
plt.show()

# %% [markdown]
# ## The price of rarity
#
# The survey starts from the cost of crude sampling: a million points for 10% at a probability of 1e-4. On a
# half-space in 20 dimensions, subset simulation's cost grows only as a power of log(1/p), and that of
# importance sampling at the design point hardly at all.


# %%
def half_space(x, index):
    return index - x.sum() / 20**0.5


indices = np.arange(2.0, 8.1)
planes = [rj.LimitState(half_space, [rj.dist.Normal(0.0, 1.0)] * 20, args=index) for index in indices]
p = np.asarray(jax.scipy.stats.norm.sf(indices))
costs = {"crude": 100 * (1 - p) / p, "subset": [], "importance sampling": []}
for index, plane in zip(indices, planes, strict=True):
    centre = np.full(20, index / 20**0.5)
    for name, result in (
        ("subset", limit_state.subset(key, plane, 10_000)),
        ("importance sampling", limit_state.importance_sampling(key, plane, 10_000, proposal=centre)),
    ):
        costs[name].append(result.n_evals * (result.rel_error / 0.1) ** 2)

_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, calls in costs.items():
    ax.loglog(p, calls, "o-", label=name)
ax.set(xlabel="probability", ylabel="calls for a 10% error")
ax.invert_xaxis()
ax.legend()
plt.show()
