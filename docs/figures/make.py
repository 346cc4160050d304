"""Redraw the figures: each is the last one that a page's own code draws."""

import os
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent
PAGES = {"returns": HERE.parent / "tutorial.md", "mte": HERE.parent / "mte.md", "roy": HERE.parent / "roy.md"}

os.chdir(tempfile.mkdtemp())  # The pages write files.
for name, page in PAGES.items():
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), {})
    plt.savefig(HERE / f"{name}.png", dpi=80)
