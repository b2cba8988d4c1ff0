"""From an LSL stream to BDF+ files in a data folder."""
