"""Sizes past which a job is refused at once, set well above real use."""

import os

from femihcp.problem.errors import refuse

MOST_SAMPLES = 50_000_000
MOST_NODES = 5_000_000
LARGEST_CASE_FILE = 5_000_000
LARGEST_MESH_FILE = 2_000_000_000
LARGEST_CAD_FILE = 200_000_000


def require_memory(needed: float, what: str, remedy: str, key: str) -> None:
    """Refuse a job whose estimated bytes exceed the machine's memory."""
    import psutil

    installed = psutil.virtual_memory().total
    if needed > installed:
        raise refuse(
            f"{what} would need about {needed / 1e9:.3g} GB, of {installed / 1e9:.3g} GB here", remedy, key=key
        )


def require_nodes(nodes: float, dimension: int) -> None:
    remedy = "Lower refinement, or raise size, in [mesh]."
    if nodes > MOST_NODES:
        raise refuse(
            f"the mesh would have about {nodes:.3g} nodes, over the limit of {MOST_NODES:,}", remedy, key="mesh"
        )
    # A 3D factorisation grows as the power 4/3; a million nodes take some 10 GB.
    require_memory(
        1e10 * (nodes / 1e6) ** (4 / 3) if dimension == 3 else 3e3 * nodes, f"{nodes:.3g} nodes", remedy, "mesh"
    )


def thread_count() -> int:
    """The cores that this process may use; a worker of a campaign is given one."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(stated) if stated.isdigit() else min(available, 8))
