import jax
import numpy as np
import pytest

import rarejax as rj
from tests.io.open_psa.documents import define, events, floats, value


def tree_with_group(model, *factors):
    """A, B and C in parallel, as a group in which each has the total probability 1e-3."""
    members = "".join(f'<basic-event name="{name}"/>' for name in "ABC")
    factor_elements = "".join(f"<factor>{floats(factor)}</factor>" for factor in factors)
    body = (
        f"<members>{members}</members>"
        f"<distribution>{floats(1e-3)}</distribution>"
        f"<factors>{factor_elements}</factors>"
    )
    top = define("gate", "top", f"<and>{events(*'ABC')}</and>")
    return top + define("CCF-group", "G", body, f'model="{model}"')


def probabilities_by_size(model):
    p = dict(zip(model.structure.names, np.asarray(model.probabilities()), strict=True))
    return [p["[A]"], p.get("[A B]", 0), p["[A B C]"]]


def test_alpha_factors(read):
    model = read(tree_with_group("alpha-factor", 0.95, 0.04, 0.01))
    expected = [8.962264e-4, 3.773585e-5, 2.830189e-5]
    np.testing.assert_allclose(probabilities_by_size(model), expected, rtol=1e-6)
    np.testing.assert_allclose(value(model), 2.840833e-5, rtol=1e-6)


def test_multiple_greek_letters(read):
    model = read(tree_with_group("MGL", 0.1, 0.3))
    np.testing.assert_allclose(probabilities_by_size(model), [9e-4, 3.5e-5, 3e-5])


def test_phi_factors(read):
    model = read(tree_with_group("phi-factor", 0.9, 0.07, 0.03))
    np.testing.assert_allclose(probabilities_by_size(model), [9e-4, 7e-5, 3e-5])
    with pytest.raises(rj.ModelError, match="must sum to 1"):
        read(tree_with_group("phi-factor", 0.9, 0.07, 0.3))


def test_the_beta_factor_and_its_derivative(read):
    model = read(tree_with_group("beta-factor", 0.1))
    np.testing.assert_allclose(probabilities_by_size(model), [9e-4, 0, 1e-4])
    gradient = jax.grad(lambda m: rj.system.exact(m).value)(model)
    assert gradient.parameters["G.factor3"] == pytest.approx(1e-3, rel=1e-4)
