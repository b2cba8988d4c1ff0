"""What `nasion inspect` finds out about a recording, a folder or a stream."""
