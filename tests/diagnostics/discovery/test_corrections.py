"""What the summary says of the Gaussian processes' addition to a user's equations."""

import pandas as pd
import pytest

from megpode_ppl.diagnostics.discovery.corrections import _of_addition, verdict


@pytest.mark.parametrize("factor", [636.0, float("nan")])
@pytest.mark.parametrize(("share", "doubted"), [(0.4, False), (1.56, True)])
def test_a_gp_that_cancels_the_equations_is_pointed_out(share, doubted, factor):
    columns = {"share": [0.1, share], "largest": -1.0, "largest_sd": 0.4, "at v": 1.8, "at w": 0.6}
    table = pd.DataFrame(columns | {"log_bayes_factor": factor}, ["v", "w"])
    findings = [_of_addition(*row) for row in table.iterrows()]
    text = verdict(table.assign(correction="additive terms", finding=findings))
    assert f"{share:.0%} of the typical size of dw/dt" in text
    assert ("not to be trusted" in text) == doubted
