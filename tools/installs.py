"""Install the last commit as users do, and run the README's first example outside the checkout.

It installs a built wheel and a git URL, each into a new environment of this Python with no extras.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1].resolve()

_WITHOUT_EXTRAS = """
assert result.trusted and "site-packages" in smcjax.__file__
features = {"arviz": result.to_arviz, "plots": lambda: smcjax.plots.pairs(result)}
for extra, feature in features.items():
    try:
        feature()
    except ModuleNotFoundError as error:
        assert f"[{extra}]" in str(error), error
    else:
        raise AssertionError(f"{extra} is installed")
"""


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    url = f"git+{ROOT.as_uri()}"
    for source in ("wheel", "git URL"):
        with tempfile.TemporaryDirectory() as folder:
            venv.create(folder, with_pip=True)
            wanted: str | Path = url
            if source == "wheel":
                _python(folder, "-m", "pip", "wheel", "--quiet", "--no-deps", url)
                (wanted,) = Path(folder).glob("*.whl")
            _python(folder, "-m", "pip", "install", "--quiet", wanted)
            _python(folder, "-c", example + _WITHOUT_EXTRAS)
        print(f"The {source} works on Python {sys.version.split()[0]}.\n", flush=True)


def _python(folder: str, *arguments: str | Path) -> None:
    subprocess.run([Path(folder, "bin", "python"), "-I", *arguments], cwd=folder, check=True)


if __name__ == "__main__":
    main()
