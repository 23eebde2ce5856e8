"""One verdict for a channel without a telling name, in all recordings of one layout.

Where its own signal is unclear, as when a sensor is off, the other recordings say what it is.
"""

from collections import Counter
from collections.abc import Iterable

from bsdtw_dask.cohort.intake.jobs import Job, Receipt
from bsdtw_dask.methods.engine.pulse_check import Look
from bsdtw_dask.names import PULSE_SIGNALS


class Looks:
    """Those of the channels of one file, each known by its layout."""

    def __init__(self, job: Job) -> None:
        self._settled = job.settled
        stored = (channel for source in job.earlier.values() for channel in source.channels)
        self._taken = {channel.name for channel in stored if channel.signal in PULSE_SIGNALS}
        self.votes, self.unclear = Counter[str](), set[str]()

    def settle(self, layout: str, name: str, look: Look) -> Look:
        """A channel that an earlier run took is kept, unless it is plainly no pulse."""
        if look in (Look.PULSE, Look.OTHER):
            self.votes[layout] += 1 if look is Look.PULSE else -1
            return look
        if name in self._taken:
            return Look.PULSE
        self.unclear.add(layout)
        return dict(self._settled).get(layout, look)


def settled_jobs(jobs: list[Job], receipts: Iterable[Receipt]) -> dict[int, Job]:
    """By their places, those to be read again, with what most recordings have shown."""
    receipts, votes = list(receipts), Counter[str]()
    for receipt in receipts:
        votes.update(receipt.votes)
    again = {}
    for place, receipt in enumerate(receipts):
        if settled := tuple(
            (layout, Look.PULSE if votes[layout] > 0 else Look.OTHER)
            for layout in receipt.unclear
            if votes[layout]
        ):
            again[place] = jobs[place]._replace(settled=settled)
    return again
