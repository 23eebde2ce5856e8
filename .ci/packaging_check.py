"""Install outside the checkout, from a wheel and from a git URL, and run the main job."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
UV = Path(sys.executable).with_name("uv")


def main() -> None:
    """Any step that fails ends the check."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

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
        for index, source in enumerate([*folder.glob("*.whl"), f"git+{ROOT.as_uri()}"]):
            run(*pip, "install", "--quiet", *target, *["--compile-bytecode"] * UV.exists(), source)
            run(bsdtw, "demo", "-o", "demo")
            run(bsdtw, "run", "demo/recordings", "-o", f"{index}.zarr")
            run(bsdtw, "export", f"{index}.zarr", "-o", f"{index}.csv")
            beats = len((folder / f"{index}.csv").read_text().splitlines()) - 1
            if beats < 10_000:
                sys.exit(f"{source}: only {beats} beats")
            print(f"{source}: {beats} beats")
            run(*pip, "uninstall", "--quiet", *(target or ["--yes"]), "bsdtw-dask")


if __name__ == "__main__":
    main()
