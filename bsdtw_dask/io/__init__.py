"""Files on a disk or in a bucket: where they are, retries, permissions and the lock."""
