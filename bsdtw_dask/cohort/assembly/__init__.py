"""From sources and rules to recordings: whose samples are whose."""
