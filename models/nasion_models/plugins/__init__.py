"""Networks from other packages: what they are told, how they are wrapped, and their trial."""
