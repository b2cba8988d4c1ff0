"""Who said what: keys, signatures, site names and the audit log."""
