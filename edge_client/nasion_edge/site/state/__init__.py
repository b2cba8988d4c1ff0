"""What a site keeps on disk: settings, policy, privacy ledger and offered studies."""
