"""Run the main job outside the checkout: installed from a git URL, and at the lowest versions."""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
UV = Path(sys.executable).with_name("uv")

WRITE_EXAMPLE = (
    "import pathlib, bsdtw_dask.analysis.example as example;"
    "example.write_example(pathlib.Path('demo'))"
)


def check_first_run(bsdtw: Path, folder: Path) -> None:
    """The first run says that it compiles, and does so once for all workers and later runs."""
    options = ["--signal", "ppg", "--workers", "2", "--overwrite"]
    first, second = (
        subprocess.run(
            [bsdtw, "run", "demo/recordings", "-o", "first.zarr", *options],
            cwd=folder,
            env=os.environ | {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=True,
        ).stdout
        for _ in range(2)
    )
    assert first.count("compiling the engine") == 1, first
    saved = re.findall("data saved to '(.*?methods.*?)'", first)
    assert len(saved) == len(set(saved)) > 0, first
    assert "compiling" not in second, second
    assert "data saved" not in second, second
    assert "data loaded" in second, second


def main() -> None:
    """Any step that fails ends the check."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "cache")

        def run(*command: object) -> None:
            subprocess.run(
                list(map(str, command)), cwd=folder, check=True, stdout=subprocess.DEVNULL
            )

        run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
        venv.create(folder / "venv", with_pip=not UV.exists())
        python, bsdtw = folder / "venv/bin/python", folder / "venv/bin/bsdtw"
        pip, target = (
            ([UV, "pip"], ["--python", python]) if UV.exists() else ([python, "-m", "pip"], [])
        )
        needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        floors = [need.replace(">=", "==") for need in needs]
        # With one numba and NumPy for both ways, the engine is compiled only once.
        compilers = [floor for floor in floors if floor.startswith(("numba", "numpy"))]
        ways = [[f"git+{ROOT.as_uri()}", *compilers], [*folder.glob("*.whl"), *floors]]
        for index, (source, *pins) in enumerate(ways):
            run(*pip, "install", "--quiet", *target, source, *pins)
            for file in folder.glob("venv/lib/*/site-packages/bsdtw_dask/**/*.py"):
                os.utime(file, (0, 0))  # numba compiles again if a file has another date
            if index == 0:
                run(python, "-c", WRITE_EXAMPLE)
                check_first_run(bsdtw, folder)
            run(bsdtw, "demo", "-o", "demo")
            run(bsdtw, "run", "demo/recordings", "-o", f"{index}.zarr")
            run(bsdtw, "export", f"{index}.zarr", "-o", f"{index}.csv")
            run(bsdtw, "query", f"{index}.zarr", "select median(rmssd) from windows")
            beats = len((folder / f"{index}.csv").read_text().splitlines()) - 1
            if beats < 10_000:
                sys.exit(f"{source}: only {beats} beats")
            print(f"{source}: {beats} beats")
            run(*pip, "uninstall", "--quiet", *(target or ["--yes"]), "bsdtw-dask")


if __name__ == "__main__":
    main()
