"""MkDocs hooks: the home page, the flags, and formulas and search that need no network."""

import html
import json
import re
from pathlib import Path

import click
from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

from catehal.cli.commands import catehal

ROOT = Path(__file__).parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', flags=re.S)
NO_DESCRIPTION = re.compile(r'–\s*<div class="doc-md-description">\s*</div>')  # leaves a dash

# A browser will not start a worker from a file, but will from the same code as a blob.
WORKER_FROM_DISK = """if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([%s]));
  window.Worker = class extends Worker { constructor() { super(source); } };
}
"""


def on_files(files, config):
    """The README is the home page, and the notebooks can be downloaded."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("../notebooks/", "notebooks/")
    return re.sub(r"<!-- flags of catehal (\w+) -->", lambda found: flags(found[1]), markdown)


def flags(name):
    """A command's help, with its flags as a table."""
    command = catehal.commands[name]
    context = click.Context(command, info_name=f"catehal {name}")
    usage = " ".join([context.info_name, *command.collect_usage_pieces(context)])
    options = [flag for flag in command.params if isinstance(flag, click.Option)]
    records = [flag.get_help_record(context) for flag in options]
    rows = [f"| `{flag}` | {html.escape(text, quote=False)} |" for flag, text in records]
    about = re.sub(r"(?m)^ +", "", command.help)
    return "\n".join([f"`{usage}`\n\n{about}\n", "| flag | meaning |", "| --- | --- |", *rows])


def on_page_content(content, **_):
    """TeX becomes MathML, which browsers draw by themselves."""

    def drawn(found):
        tag, tex = found.groups()
        mathml = convert(html.unescape(tex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(drawn, NO_DESCRIPTION.sub("", content))


@event_priority(-100)  # after the search plugin has written its index
def on_post_build(config):
    """Let search work when the site is opened from a folder."""
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    source = json.dumps(worker.read_text("utf-8"))
    (site / "search/from_disk.js").write_text(WORKER_FROM_DISK % source, "utf-8")
