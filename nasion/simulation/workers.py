"""Running independent jobs on this machine's cores."""

from nasion_edge.training.workers import Result, Workers, in_this_process, local_workers, run_alone

__all__ = ["Result", "Workers", "in_this_process", "local_workers", "run_alone"]
