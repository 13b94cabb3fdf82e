"""The rows of the table, by name, in the order in which they run."""

from . import peers, profile, scaling

ROWS = {
    "yardstick": scaling.yardstick,
    "hippylibx": peers.hippylibx,
    "adjoint": peers.adjoint,
    "ranks": scaling.ranks,
    "distributed": scaling.distributed,
    "large": scaling.large,
    "esmda": peers.esmda,
    "pinn": peers.pinn,
    "observations": scaling.observations,
    "3d": scaling.cube,
    "crowded": scaling.crowded,
    "transient": scaling.transient,
    "profile": profile.profile,
}
