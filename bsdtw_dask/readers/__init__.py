"""From files to recordings, behind the interface in `recording`."""
