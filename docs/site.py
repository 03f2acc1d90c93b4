"""MkDocs hooks that bring the README, and the project's files that the manual links to, into the site."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
LINK = re.compile(r"\[([^\]]*)\]\(([^)#:\s]+)(#[^)]*)?\)")


def address_of(source: Path) -> str:
    """Where a file of the project goes in the site."""
    if source == ROOT / "README.md":
        return "index.md"
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    return f"project/{source.relative_to(ROOT).as_posix()}"


def relinked(page: Path, linked: list[Path]) -> str:
    """A page's text, with its links pointed at their places in the site. Their targets are added to `linked`."""

    def replace(link: re.Match[str]) -> str:
        target = (page.parent / link[2]).resolve()
        if not target.exists():
            return link[0]  # code that looks like a link, or a broken link for MkDocs to report
        if target.is_dir():
            return f"{link[1]} (`{target.relative_to(ROOT).as_posix()}/` in the repository)"
        linked.append(target)
        path = Path(os.path.relpath(address_of(target), Path(address_of(page)).parent))
        return f"[{link[1]}]({path.as_posix()}{link[3] or ''})"

    return LINK.sub(replace, page.read_text(encoding="utf-8"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Every page, and every file that a page links to."""
    waiting, done = [ROOT / "README.md", *DOCS.glob("*.md")], set()
    while waiting:
        source = waiting.pop()
        if source in done:
            continue
        done.add(source)
        if found := files.get_file_from_path(address_of(source)):
            files.remove(found)
        content = relinked(source, waiting) if source.suffix == ".md" else source.read_bytes()
        files.append(File.generated(config, address_of(source), content=content))
    return files
