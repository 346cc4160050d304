"""Redraw the figures: each is the last one that a page's own code draws."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
PAGES = {"sate": HERE.parents[1] / "README.md", "mte": HERE.parent / "mte.md", "roy": HERE.parent / "roy.md"}

for name, page in PAGES.items():
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), {})
    plt.savefig(HERE / f"{name}.png", dpi=80)
