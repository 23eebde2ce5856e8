"""Drawing signals and beats, with matplotlib or as SVG."""
