"""What the summary says of the Gaussian processes' addition to a user's equations."""

import pandas as pd
import pytest

from megpode_ppl.diagnostics.reports.corrections import verdict


@pytest.mark.parametrize("factor", [636.0, float("nan")])
@pytest.mark.parametrize(("share", "doubted"), [(0.4, False), (1.56, True)])
def test_a_gp_that_cancels_the_equations_is_pointed_out(share, doubted, factor):
    columns = {"share": [0.1, share], "largest": -1.0, "largest_sd": 0.4, "at v": 1.8, "at w": 0.6}
    text = verdict(pd.DataFrame(columns | {"log_bayes_factor": factor}, ["v", "w"]))
    assert f"dw/dt: {share:.0%}" in text
    assert ("not to be trusted" in text) == doubted
