"""From a formula and a frame to one estimation sample and its design matrices."""
