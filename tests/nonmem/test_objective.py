"""Fits of control streams, against objectives that are written out with SciPy."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from streams import ONE_POOL, TIMES, fitted, objective, one_pool_table, saved

import megpode_ppl as mp
from megpode_ppl.cli import main

TABLE = pd.read_csv(io.StringIO(one_pool_table()), na_values=".").dropna(subset="DV")
EXT = """TABLE NO.     1: First Order Conditional Estimation with Interaction
 ITERATION    THETA1       THETA2       SIGMA(1,1)   OMEGA(1,1)   OBJ
            0  3.0E+00  2.0E+01  1.0E-02  9.0E-02    0
  -1000000000  4.1E+00  2.9E+01  1.2E-02  8.0E-02    0
  -1000000001  1.0E+00  1.0E+00  1.0E+00  1.0E+00    0
"""


def foce(clearance, volume, omega, sigma):
    """With interaction, and without the constant, as in Wang (2007)."""
    total, times = 0.0, np.array(TIMES)
    for _, own in TABLE.groupby("ID"):
        rate, y = clearance * (own["WT"].iloc[0] / 70) ** 0.75 / volume, own["DV"].to_numpy()

        def cost(eta, rate=rate, y=y):
            f = 100 / volume * np.exp(-rate * np.exp(eta) * times)
            return np.sum(np.log(sigma * f**2) + (y / f - 1) ** 2 / sigma) + eta**2 / omega

        best = optimize.minimize_scalar(cost, bounds=(-2, 2), options={"xatol": 1e-9})
        slopes = np.sum((rate * np.exp(best.x) * times) ** 2)
        total += best.fun + np.log(1 + omega * slopes * (1 / sigma + 2))
    return total


def test_a_fit_is_the_maximum_likelihood_in_the_authors_names(tmp_path):
    fit = fitted(tmp_path)
    truth = optimize.minimize(
        lambda x: foce(*np.exp(x)), np.log([4, 30, 0.09, 0.01]), method="Nelder-Mead", tol=1e-3
    )
    found = fit.parameters()["estimate"][["clearance", "volume", "between.sd", "EPS1.sd"]]
    assert fit.converged and objective(fit) == pytest.approx(truth.fun, abs=0.01)
    np.testing.assert_allclose(found, np.exp(truth.x * [1, 1, 0.5, 0.5]), rtol=0.04)


def test_a_finished_run_is_held_at_its_estimates(tmp_path):
    (tmp_path / "run.ext").write_text(EXT)
    fit = fitted(tmp_path, estimates=tmp_path / "run.ext")
    assert objective(fit) == pytest.approx(foce(4.1, 29, 0.08, 0.012), abs=0.05)
    typical = fit.predict_population([2.0], covariates={"WT": 70})["mean"].item()
    assert typical == pytest.approx(100 / 29 * np.exp(-4.1 / 29 * 2), rel=1e-4)


POOLED = ONE_POOL.replace(" * EXP(ETA(1))", "").replace("$SIGMA 0.01", "$SIGMA 1 FIX")
M3 = """W = 0.4
IF (DV.GE.2) THEN
  Y = F + W*EPS(1)
ELSE
  F_FLAG = 1
  Y = PHI((2 - F)/W)
ENDIF"""


@pytest.mark.slow
def test_values_under_a_limit_are_censored_as_by_m3(tmp_path):
    fit = fitted(tmp_path, POOLED.replace("Y = F * (1 + EPS(1))", M3))

    def loss(x):
        f = 100 / x[1] * np.exp(-x[0] * (TABLE["WT"] / 70) ** 0.75 / x[1] * TABLE["TIME"])
        law = stats.norm(f, 0.4)
        return -np.where(TABLE["DV"] < 2, law.logcdf(2), law.logpdf(TABLE["DV"])).sum()

    assert fit.data.outputs == ("DV",)
    assert fit.log_likelihood == pytest.approx(-optimize.minimize(loss, [4, 30]).fun, abs=0.01)


def pred(code, thetas, rest):
    return f"$PROB\n$INPUT ID X DV\n$DATA table.csv\n$PRED\n{code}\n$THETA {thetas}\n{rest}\n"


def as_table(x, y):
    return "".join(
        f"{k // 4},{a:.17g},{b:.17g}\n" for k, (a, b) in enumerate(zip(x, y, strict=True))
    )


X = np.random.default_rng(0).uniform(-1, 1, 160)
ODDS = "P = 1/(1 + EXP(-THETA(1) - THETA(2)*X))\nY = P\nIF (DV.EQ.0) Y = 1 - P"
COUNTS = "M = EXP(THETA(1) + THETA(2)*X)\nY = -2*(DV*LOG(M) - M - GAMLN(DV + 1))"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "option", "law"),
    [
        (ODDS, "LIKE", lambda z: stats.bernoulli(special.expit(z))),
        (COUNTS, "-2LL", lambda z: stats.poisson(20 * np.exp(z))),
    ],
    ids=["levels", "stated"],
)
def test_a_y_that_is_a_likelihood(tmp_path, code, option, law):
    y = law(0.3 + X).rvs(random_state=1)
    fit = fitted(tmp_path, pred(code, "0.1 0.1", f"$EST METH=1 LAPLACE {option}"), as_table(X, y))
    truth = optimize.minimize(lambda b: -law(b[0] + b[1] * X).logpmf(y).sum(), [0, 0])
    assert fit.converged and objective(fit) == pytest.approx(2 * truth.fun, abs=0.02)
    fit.save(tmp_path / "fit.nc")
    assert "THETA2" in mp.load(tmp_path / "fit.nc", fit.model).summary()


@pytest.mark.slow
def test_a_mixture_and_blocks_that_are_the_same(tmp_path):
    rng, first = np.random.default_rng(0), np.tile([1, 1, 0, 0], 40)
    y = rng.normal(0, 0.7, 80).repeat(2) + 3 * (np.arange(160) >= 120) + rng.normal(0, 0.3, 160)
    code = "M = THETA(1)\nIF (MIXNUM.EQ.2) M = THETA(2)\nY = M + X*ETA(1) + (1-X)*ETA(2) + EPS(1)"
    rest = "$MIX\nNSPOP=2\nP(1)=THETA(3)\nP(2)=1-P(1)\n"
    rest += "$OMEGA BLOCK(1) .2\n$OMEGA BLOCK(1) SAME\n$SIGMA .2"
    fit = fitted(tmp_path, pred(code, "0.5 2 (0,.5,1)", rest), as_table(first, y))

    def loss(x):
        law = stats.multivariate_normal(
            cov=np.kron(np.eye(2), np.full((2, 2), x[3] ** 2)) + x[4] ** 2 * np.eye(4)
        )
        both = [law.pdf(y.reshape(-1, 4) - mean) for mean in x[:2]]
        return -np.log(x[2] * both[0] + (1 - x[2]) * both[1]).sum()

    truth = optimize.minimize(loss, [0, 3, 0.75, 0.7, 0.3], method="Nelder-Mead", tol=1e-4)
    assert fit.log_likelihood == pytest.approx(-truth.fun, abs=0.03)
    assert fit.classes().query("value == 1")["probability"].sum() == pytest.approx(10, abs=0.5)


@pytest.mark.slow
def test_gps_name_what_an_imported_model_misses_in_its_own_names(tmp_path):
    from scipy.integrate import odeint

    rng, rows, times = np.random.default_rng(0), [], [0, 0.5, 1, 2, 4, 6, 9, 12, 16, 24]
    for k, dose in enumerate([50, 150, 450] * 5):
        most = 20 * rng.lognormal(0, 0.15)
        path = odeint(lambda a, _, most=most: -most * a / (60 + a), dose, times)[1:, 0] / 30
        rows += [f"{k},0,{dose},.,70"]
        rows += [
            f"{k},{t},.,{y * rng.normal(1, 0.05):.5g},70"
            for t, y in zip(times[1:], path, strict=True)
        ]
    fit = fitted(tmp_path, table="\n".join(rows), gp=True)
    source = fit.equations().source()
    assert fit.corrections()["log_bayes_factor"].max() > 10
    assert "CENTRAL" in source and "clearance" in source
    exec(source, names := {})
    assert mp.fit(fit.data, names["model"], progress_bar=False).converged


@pytest.mark.slow
def test_the_commands_fit_import_and_predict_a_stream(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(saved(tmp_path).parent)
    assert main(["import", "run.ctl", "--out", "table.csv"]) == 2
    assert main(["import", "run.ctl", "--out", "model.py"]) == 0
    assert "Passed over: $TABLE, line 16" in capsys.readouterr().err
    assert main(["fit", "run.ctl", "--out", "fit.nc"]) == 0
    for model in ("model.py", "run.ctl"):
        assert (
            main(["predict", "fit.nc", "--model", model, "--times", "1", "--out", f"{model}.csv"])
            == 0
        )
    assert (tmp_path / "model.py.csv").read_text() == (tmp_path / "run.ctl.csv").read_text()
    assert main(["report", "fit.nc", "--model", "run.ctl", "--out", "report.html"]) == 0
