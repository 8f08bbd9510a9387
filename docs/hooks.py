"""The pages of the site that are not in this folder: README, tutorials and reference."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import megpode_ppl as mp

ROOT = Path(__file__).parents[1]
MODULES = (mp, mp.data, mp.diagnostics, mp.diagnostics.plots)
# Of the other classes, only the constructor is public.
WITH_METHODS = (mp.Fit, mp.CoordinateAscent, mp.PopulationData)


def reference() -> str:
    lines, seen = ["# Reference"], set()
    for module in MODULES:
        lines.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            if callable(value := getattr(module, name)) and value not in seen:
                options = "" if value in WITH_METHODS else "\n    options: {members: false}"
                lines.append(f"::: {value.__module__}.{value.__qualname__}{options}")
                seen.add(value)
    return "\n\n".join(lines)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    pages = {"reference.md": reference(), "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text()}
    for path in sorted((ROOT / "build" / "tutorials").glob("*.ipynb")):
        folder = {"output_files_dir": path.stem}
        text, found = MarkdownExporter().from_filename(path, resources=folder)
        pages[f"tutorials/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"tutorials/{name}": image for name, image in found["outputs"].items()}
    first = min(name for name in pages if name.startswith("tutorials/") and name.endswith(".md"))
    pages["index.md"] = readme.replace("](notebooks)", f"]({first})")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](../notebooks/", "](tutorials/")
    return re.sub(r"\.ipynb\)", ".md)", markdown)
