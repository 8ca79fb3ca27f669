"""The result of an estimator."""

import jax

from rarejax.core.estimate import from_value


def test_float32_holds_tiny_values_in_the_logarithm_and_counts_past_2_to_31():
    with jax.enable_x64(False):
        result = jax.jit(lambda x: from_value("exact", log_value=x, n_evals=10**12 + 1))(-200.0)
    assert result.log_value == -200 and result.n_evals == 10**12 + 1
    assert (
        "1.3839e-87" in repr(result)
        and "\n" not in repr(result)
        and "<table>" in result._repr_html_()
    )
