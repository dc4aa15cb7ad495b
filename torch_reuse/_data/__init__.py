"""From a loader to sweeps and sampled rows. Private."""
