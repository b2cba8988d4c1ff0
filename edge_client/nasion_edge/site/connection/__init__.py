"""Reaching the coordinator: enrolment, the gRPC link, heartbeats and certificates."""
