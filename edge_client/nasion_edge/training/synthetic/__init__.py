"""Synthetic seizures and artefacts, which a detector trains on beside a site's own EEG."""
