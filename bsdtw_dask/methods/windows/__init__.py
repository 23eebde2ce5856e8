"""The measures of the table `windows`, from beats."""
