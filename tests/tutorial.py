"""Follows docs/tutorial.md in the current folder, with this interpreter's marc-jax: python tutorial.py."""

import os
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"


def follow(folder):
    """Runs each shell block, and saves each other block under the name on its first line."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M):
        if language == "sh":
            subprocess.run(["sh", "-ec", text], cwd=folder, env=os.environ | {"PATH": path}, check=True)
        else:
            (folder / re.match(r"# (\S+)\n", text)[1]).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    follow(Path())
