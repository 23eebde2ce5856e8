"""One file or folder for each way of finding beats. `names.METHODS` lists them."""
