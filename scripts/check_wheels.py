"""Whether a plain install finds a wheel of every dependency, on each Python and platform.

Needs the `peers` extra and the package index. Nothing is installed.
"""

import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parent.parent / "pyproject.toml"
PLATFORMS = (
    "x86_64-manylinux_2_28",
    "aarch64-manylinux_2_28",
    "aarch64-apple-darwin",
    "x86_64-apple-darwin",
    "x86_64-pc-windows-msvc",
)


def resolved(python: str, platform: str, *options: str) -> set[str]:
    command = [sys.executable, "-m", "uv", "pip", "compile", str(PROJECT), "--no-header"]
    command += ["--no-annotate", "--python-version", python, "--python-platform", platform]
    return set(subprocess.run([*command, *options], capture_output=True, text=True).stdout.split())


def verdict(python: str, platform: str) -> str:
    """pip takes the newest version even if it has no wheel, so both choices must agree."""
    if not (wheels := resolved(python, platform, "--only-binary", ":all:")):
        return "no wheels"
    if compiled := resolved(python, platform) - wheels:
        return f"would compile {', '.join(sorted(compiled))}"
    return "wheels" + ", with PyMaxflow" * any(name.startswith("pymaxflow") for name in wheels)


if __name__ == "__main__":
    for platform in PLATFORMS:
        for python in ("3.11", "3.12", "3.13", "3.14"):
            print(f"{platform:24} {python}: {verdict(python, platform)}", flush=True)
