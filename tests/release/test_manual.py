"""The examples in the README and the manual run, and their links and commands lead somewhere."""

import re
import shlex
import shutil
from contextlib import nullcontext
from functools import cache
from importlib import resources
from pathlib import Path

import numpyro
import pytest
from truths import Decay, decay_model

import megpode_ppl as mp
from megpode_ppl import api
from megpode_ppl.cli import parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\s*)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These pages are about any model, so they get one that is quick to sample.
ON_A_SMALL_MODEL = {"api.md", "mcmc.md"}


def blocks(page, language):
    """Each block, padded so that a traceback has the page's line numbers; and whether to run it."""
    text = page.read_text()
    return [
        ("\n" * text.count("\n", 0, found.start(3)) + found[3], not found[1])
        for found in BLOCK.finditer(text)
        if found[2] == language
    ]


@cache
def theophylline():
    return mp.theophylline()


@cache
def default_fit():
    """With the options given, which spares the other candidates. The demo's test selects."""
    options = {"hidden": 1, "hidden_form": "depot", "error": "additive", "log": False}
    return api.fit(theophylline(), progress_bar=False, **options)


def fit_once(data, *args, **options):
    """Several pages fit the default model to the bundled study, which need happen only once."""
    same = repr(data) == repr(theophylline()) and not (data.covariates or args or options)
    return default_fit() if same else api.fit(data, *args, **options)


class Context(dict):
    """What a page may take for granted, made only if it asks."""

    def __init__(self, *, small):
        super().__init__(mp=mp, dist=numpyro.distributions, model=decay_model)
        self["data"] = mp.read_data(Decay(0, 4, 5).table) if small else theophylline()
        self.small = small

    def __missing__(self, name):
        if name != "fit":
            raise KeyError(name)
        self[name] = api.fit(self["data"], decay_model) if self.small else default_fit()
        return self[name]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(vars(mp), "fit", fit_once)
    shutil.copy(
        resources.files("megpode_ppl.data.examples") / "bundled" / "theophylline.csv", "study.csv"
    )
    names = Context(small=page.name in ON_A_SMALL_MODEL)
    for source, runs in blocks(page, "python"):
        code = compile(source, str(page), "exec")
        inside_a_model = re.search(r"^\S.*mp\.random_effect", source, re.MULTILINE)
        if runs:
            with numpyro.handlers.seed(rng_seed=0) if inside_a_model else nullcontext():
                exec(code, names)
    plt.close("all")


def test_the_commands_are_accepted():
    lines = [line for page in PAGES for text, _ in blocks(page, "sh") for line in text.split("\n")]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("megpode ")]
    assert commands
    for command in commands:
        assert parser().parse_args(command[1:]).command == command[1]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [*PAGES, *(ROOT / "notebooks").glob("*.ipynb")]:
        for link in re.findall(r"\]\(([^):]+)\)", BLOCK.sub("", page.read_text())):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken
