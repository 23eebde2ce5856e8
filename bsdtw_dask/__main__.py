"""`python -m bsdtw_dask` is the command `bsdtw`."""

from bsdtw_dask.cli.main import main

if __name__ == "__main__":
    main()
