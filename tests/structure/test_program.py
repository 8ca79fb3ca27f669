import jax.numpy as jnp
import numpy as np

import rarejax as rj
from rarejax.structure.program import REALS
from rarejax.structure.structure import analysis_of
from tests.checks import assert_unbiased


def test_drawn_terms_give_the_law_of_the_components_given_failure(key):
    p = np.array([1e-6, 0.3, 0.5, 2e-6])
    structure = rj.Structure.from_cut_sets([[0, 1], [1, 2, 3], [0, 2]])
    program = analysis_of(structure).diagram(1000).compiled.program
    down = jnp.tile(p[:, None], 20_000)
    pool = program.pool(jnp.concatenate([down, 1 - down]), REALS)
    must_fail, must_work = np.split(np.asarray(program.draw_term(key, pool)), 2)

    failed = np.where(must_fail, 1.0, np.where(must_work, 0.0, p[:, None]))
    diagnostic = rj.importance(key, rj.System(structure, dict(enumerate(p)))).diagnostic
    assert_unbiased(failed.T, [diagnostic[i] for i in range(4)], rtol=1e-5)
