"""The measures of the table `windows`, from the beats of one series."""
