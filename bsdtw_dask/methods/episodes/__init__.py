"""The table `episodes`: pauses of the pulse, and lasting departures of pressure and rhythm."""
