"""``make demo`` runs the operations guide: a shop's rule, a policy that starts from it, and the verdict on both."""

import os
import re
from pathlib import Path

guide = Path(__file__).resolve().parents[1] / "docs" / "operations.md"
folder = Path("runs", "demo").resolve()
folder.mkdir(parents=True, exist_ok=True)
os.chdir(folder)

print("EVPG imitates a shop's order-up-to rule, and learns for 100,000 steps. Both then play the same months.")
print("The last verdict is on 24 further months, given as a list. docs/operations.md has the code.\n", flush=True)
exec("\n".join(re.findall(r"```python\n(.*?)```", guide.read_text(encoding="utf-8"), re.DOTALL)))
print(f"\nPicture: {folder / 'gain.png'}")
print(f"Policy: {folder / 'shop.onnx'}")
