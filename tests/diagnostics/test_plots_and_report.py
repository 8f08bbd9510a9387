import base64
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from diagnostics import straight_lines as truth
from matplotlib import image, pyplot
from numpy.testing import assert_allclose
from truths import fit

import megpode_ppl as mp
from megpode_ppl import diagnostics
from megpode_ppl.diagnostics import plots
from megpode_ppl.diagnostics.plots import canvas
from megpode_ppl.diagnostics.reports import verdict

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars"
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        """The text in each image, by its name."""
        return {
            attrs["alt"]: "".join(
                ElementTree.fromstring(base64.b64decode(attrs["src"].split(",")[1])).itertext()
            )
            for tag, attrs in self.tags
            if tag == "img"
        }


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def report(lines, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    diagnostics.write_report(replace(lines, warnings=(f"Look at {truth.HOSTILE[0]}",)), path)
    return path


def test_a_subjects_panel_shows_its_own_data_and_path(lines):
    given = pyplot.subplots(1, 2)[1]
    axes = plots.subjects(lines, ["s5", "$^$"], ax=given)
    assert list(axes) == list(given)
    path, data = (line.get_xydata() for line in axes[0].lines)
    assert_allclose(
        path[:, 1], truth.design(path[:, 0]) @ truth.exact(lines.data).subjects[5], 1e-4
    )
    assert_allclose(data[:, 1], lines.data.select(["s5"]).observations.value)
    axes[1].figure.canvas.draw()
    assert axes[1].get_title() == "Subject $^$"
    assert axes[1].get_xlabel() == "time (h)"


def test_the_field_and_a_departure_are_the_two_slopes(lines):
    exact = truth.exact(lines.data)
    shared, own = plots.field(lines)[0], plots.departure(lines, "s5")[0]
    assert_allclose(shared.lines[1].get_ydata(), exact.mean[1], atol=1e-4)
    assert_allclose(own.lines[1].get_ydata(), exact.subjects[5, 1] - exact.mean[1], atol=1e-4)


def test_values_that_span_decades_get_a_log_axis_that_keeps_zeros():
    for values, scale in (([1, 2, 9], "linear"), ([1, 2, 900], "log"), ([0, 1, 2, 900], "symlog")):
        ax = pyplot.figure().gca()
        ax.plot(values)
        canvas.scale_to(ax, np.array(values, float))
        assert ax.get_yscale() == scale and ax.get_ylim()[0] < values[0] < ax.get_ylim()[1]


def infused(data):
    drug = mp.compartments("pk", data, covariates={"V": ["WT"]}, correlated=False)
    mp.observe("y", drug.path(data), data, output=drug.concentration, params=drug.params)


@pytest.mark.slow
def test_the_figures_of_a_dosed_study_do_not_mislead(tmp_path):
    rng, times, rows = np.random.default_rng(0), np.array([0.5, 2, 6, 12, 24.0]), []
    for subject in range(9):
        amount, own = 100 if subject < 6 else 1000, {"id": subject, "WT": 50 + 5 * subject}
        rows.append(
            own | {"time": 0, "amt": amount, "rate": amount / 0.07, "site": "ab"[subject % 2]}
        )
        level = amount / 10 * np.exp(-rng.lognormal(-1.5, 0.2) * times) + 0.2
        rows += [
            rows[-1] | {"time": t, "amt": 0, "rate": 0, "dv": y}
            for t, y in zip(times, level, strict=True)
        ]
    fitted = fit(mp.read_data(pd.DataFrame(rows)), infused)
    peak = fitted.predict([0.07])["mean"][8].item()
    assert plots.subjects(fitted, ["8"])[0].lines[0].get_ydata().max() == pytest.approx(peak, 1e-3)
    (panel,) = plots.population(fitted)
    assert len(panel.lines[0].get_xdata()) == 30 and "6 of 9" in panel.get_title()
    assert plots.field(fitted)[0].get_title() == ""
    diagnostics.write_report(fitted, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert re.search(r"WT +covariate, used by the model", page.text)
    assert "effect on CL" in page.pictures()["Random effects against covariates"]


def test_too_few_axes_are_refused(lines):
    with pytest.raises(ValueError, match="needs 9 axes"):
        plots.subjects(lines, ax=pyplot.gca())


@pytest.mark.slow
def test_the_phase_portrait_turns_as_predators_and_prey_do(joint):
    (arrows,) = (c for c in plots.field(joint)[0].collections if hasattr(c, "U"))
    x, y = arrows.X, arrows.Y
    assert np.corrcoef(np.sign(arrows.U), np.sign(1 - y))[0, 1] > 0.8
    assert np.corrcoef(np.sign(arrows.V), np.sign(x - 1))[0, 1] > 0.8


def test_the_report_opens_with_its_verdict_and_needs_nothing_else(report):
    page = Page(report.read_text(encoding="utf-8"))
    order = ["Verdict:", "Look at", "The data as read", "144 observations", "slope/h", "Subjects"]
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)
    assert "passed its checks, but read the warnings" in page.text
    assert len(page.pictures()) >= 5
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith("data:") for link in links)


def test_any_label_appears_as_text(report):
    page = Page(report.read_text(encoding="utf-8"))
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert truth.HOSTILE[0] in page.text
    assert truth.OUTPUT in page.text
    assert "Subject <script>" in page.pictures()["Subjects"]
    assert truth.OUTPUT in page.pictures()["Calibration"]


def test_the_verdict_tells_good_fits_from_bad(lines, bent):
    def judge(fit):
        found = verdict.findings(fit, verdict.gather_evidence(fit))
        return verdict.headline(fit, found, False)[0], {f.check for f in found if not f.passed}

    assert judge(lines) == ("good", set())
    assert judge(bent) == ("doubtful", {"Errors", "Simulation"})
    assert judge(replace(lines, converged=False)) == ("bad", {"Convergence"})


def test_a_path_that_cannot_be_written_fails_before_the_work(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        diagnostics.write_report(None, tmp_path / "absent" / "report.html")


def browse(page, folder, *options):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={folder / 'profile'}", *options]
    done = subprocess.run([*command, page.as_uri()], capture_output=True, timeout=120, check=True)
    return done.stdout.decode()


def test_chromium_runs_no_label_and_paints_the_figures(report, tmp_path):
    shot = tmp_path / "page.png"
    shown = browse(
        report, tmp_path, "--dump-dom", f"--screenshot={shot}", "--window-size=1000,3000"
    )
    assert re.search("<title>MEGPODE report", shown)
    assert "&lt;script&gt;document.title" in shown
    curves = np.abs(image.imread(shot)[..., :3] - np.array([0, 114, 178]) / 255).max(-1) < 0.15
    assert curves.sum() > 1000


@pytest.mark.slow
def test_the_report_stays_small_at_a_thousand_subjects(report, tmp_path):
    path = tmp_path / "large.html"
    diagnostics.write_report(truth.fit(truth.study(1000)), path)
    small, large = (Page(each.read_text(encoding="utf-8")) for each in (report, path))
    assert "12 of 1,000 subjects" in large.text
    assert "the checks found nothing wrong" in large.text
    assert len(large.tags) < len(small.tags) + 20
    assert path.stat().st_size < 3_000_000
