"""MkDocs hooks, so that the pages read the same in a checkout and on a site with no network."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

FIRMWARE = Path(__file__).parents[1] / "firmware_luts/README.md"


def on_files(files: Files, config: Any) -> Files:
    """Take the firmware's README into the reference."""
    text = FIRMWARE.read_text("utf-8").replace("](../docs/", "](../")
    files.append(File.generated(config, "reference/firmware.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links at that copy, and set equations as MathML, which browsers draw unaided."""
    markdown = markdown.replace("../firmware_luts/README.md", "reference/firmware.md")
    return re.sub(
        r"(?ms)^```math\n(.*?)^```$",
        lambda found: f'<div class="equation">{convert(found[1], display="block")}</div>',
        markdown,
    )
