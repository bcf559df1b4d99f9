"""Make the README the site's home page, and its table of pages the navigation."""

import re
from pathlib import Path

from sphinx.application import Sphinx


def setup(app: Sphinx) -> None:
    app.connect("source-read", _read_page)


def _read_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        source[0] = source[0].replace("](../README.md", f"]({app.config.root_doc}.md")
        return
    docs = Path(app.srcdir)
    readme = (docs.parent / "README.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \[[^]]+\]\(docs/([\w-]+)\.md\)", readme, re.M)
    others = sorted(page.stem for page in docs.glob("*.md") if page.stem != name)
    manual = _navigation("Manual", list(dict.fromkeys(listed + others)))
    reference = _navigation("Reference", sorted(page for page in app.env.found_docs if "reference/" in page))
    source[0] = _seen_from_docs(readme) + manual + reference


def _seen_from_docs(readme: str) -> str:
    return re.sub(r"\]\((?!\w+:|#)(docs/)?", lambda link: "](" if link[1] else "](../", readme)


def _navigation(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])
