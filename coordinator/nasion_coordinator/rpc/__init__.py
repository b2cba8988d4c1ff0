"""What sites can call over gRPC, and who is let in."""
