import numpy as np
import pytest
from markets import CALL, EQUITY, PUT, analytic, heston, npv, vanilla

import qlext
from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.payoffs.controls.claims import Claim, Transforms, Window
from qlext.payoffs.striked import Striked

TIMES = np.array([0.0, 0.4, 1.0])


def claim_and_valuation(kind, terms):
    law = HestonDynamics(qlext.HestonParameters(*EQUITY)).affine_law(TIMES)
    claim = Claim.like(Striked.plain(kind, 105.0), Window(np.log(100), 4.0, terms))
    return claim, Transforms(claim.window, law, np.log(100) + 0.02 * TIMES).valuation(claim.coefficients)


@pytest.mark.parametrize("kind", [CALL, PUT])
def test_a_claim_like_a_vanilla_has_its_value_in_any_state(kind):
    values = claim_and_valuation(kind, 256)[1](np.array([0, 1]), np.log([100.0, 90.0]), np.array([0.05, 0.11]))
    today = npv(vanilla(kind, 105), analytic(heston())) * np.exp(0.03)
    later = npv(vanilla(kind, 105, 219), analytic(heston((0.11, *EQUITY[1:]), spot=90.0))) * np.exp(0.03 * 0.6)
    assert values == pytest.approx([today, later], abs=1e-3)


@pytest.mark.parametrize("terms", [16, 256])
def test_it_pays_its_own_value_at_expiry_however_few_its_terms(terms):
    claim, valuation = claim_and_valuation(CALL, terms)
    log_spots = np.random.default_rng(1).uniform(-20, 8, 500)
    np.testing.assert_allclose(claim(log_spots), valuation(np.full(500, 2), log_spots, np.ones(500)), atol=1e-5)
