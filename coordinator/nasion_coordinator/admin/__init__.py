"""What the operator sees and does: commands on the folder, status, dashboard and metrics."""
