"""The arithmetic of a round. Nothing here opens a socket or the state folder."""
