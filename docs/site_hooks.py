"""What MkDocs cannot do by itself: pages from the notebooks, and the API of a whole package.

On an API page, `<!-- api:PACKAGE -->` stands for the package's public names, with their `prepare`
functions. `<!-- api:PACKAGE:details -->` stands for the classes that its results hold, and
`<!-- api:returned -->` for those that the driver's analyses return.
"""

import importlib
import inspect
import re
from pathlib import Path

import nbconvert
from mkdocs.structure.files import File

from rarejax.driver.importance_measures import Importance, Measures
from rarejax.driver.sensitivity import Sensitivity
from rarejax.driver.uncertainty import Uncertainty

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


def on_files(files, config):
    """A page for each notebook, with its stored outputs. Nothing is executed."""
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        resources = {"output_files_dir": path.stem}
        text, resources = nbconvert.MarkdownExporter().from_filename(path, resources)
        text = re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", text).replace("](../docs/", "](../")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
        for name, picture in resources["outputs"].items():
            files.append(File.generated(config, f"notebooks/{name}", content=picture))
    return files


def on_page_markdown(markdown, page, config, files):
    # In the repository the notebooks are beside docs/, and on the site they are within it.
    markdown = re.sub(r"\.\./notebooks/(\w+)\.ipynb", r"notebooks/\1.md", markdown)
    return re.sub(r"<!-- api:(\w+)(:details)? -->", _entries, markdown)


def _entries(match):
    package, details = match.groups()
    if package == "returned":
        classes = (Sensitivity, Importance, Measures, Uncertainty)
        return "\n".join(_internal_entry(kind, kind.__name__) for kind in classes)
    if details:
        return "\n".join(_internal_entry(kind, kind.__name__) for kind in _details_classes(package))

    module = importlib.import_module(f"rarejax.{package}")
    entries = []
    for name in module.__all__:
        entries.append(f"::: rarejax.{package}.{name}\n")
        prepare = getattr(getattr(module, name), "prepare", None)
        if prepare is not None:
            entries.append(_internal_entry(prepare, f"{name}.prepare"))
    return "\n".join(entries)


def _details_classes(package):
    """The stored classes that users meet. Only those describe their attributes."""
    records = importlib.import_module(f"rarejax.{package}.records").RECORDS.values()
    public = importlib.import_module(f"rarejax.{package}").__all__
    return [
        kind
        for kind in records
        if "Attributes:" in inspect.getdoc(kind)
        and kind.__name__ not in public
        and not hasattr(kind, "read")  # A summary is the estimator's own.
    ]


def _internal_entry(thing, heading):
    """An entry under `heading`, since users never import it from its module."""
    options = f"heading: {heading}, toc_label: {heading}, heading_level: 3"
    return f"::: {thing.__module__}.{thing.__name__}\n    options: {{ {options} }}\n"
