"""The far-field pattern of a beam, for antennas that radiate alike in all directions.

Calibration gives t / r, which is all that a beam needs. A pattern also needs r itself. It comes
from users in known directions: along the direct path, H[m, k] = r_m a_m(user k) u_k.
That estimate is ours. The steering vectors and the array gain are as in Van Trees, "Optimum Array
Processing" (2002).
"""

import numpy as np

from testbed.base.arrays import Array, db
from testbed.beam.results import Downlink, Pattern
from testbed.config import Config
from testbed.dsp.steering import steering

LEAST_DIRECT_SHARE = 0.7  # of the uplink's power, for the users' directions to anchor a pattern


def receiver_gains(uplink: Array, towards: Array) -> tuple[Array, float]:
    """(M,) r up to a factor, and the share of the uplink's power that direct paths explain.

    r is the leading singular vector of H ∘ a*. With one user the share is always 1.

    uplink: (M, K). towards: (M, K) the steering vectors of the users.
    """
    direct = uplink * towards.conj() / np.linalg.norm(uplink, axis=0)
    vectors, sizes, _ = np.linalg.svd(direct, full_matrices=False)
    return vectors[:, 0], float(sizes[0] ** 2 / np.sum(sizes**2))


def array_gain(currents: Array, towards: Array) -> Array:
    """(K, A) |aᵀ i|² / |i|²: each of (M, K) beams over one antenna that radiates its power."""
    return np.abs(currents.T @ towards) ** 2 / np.sum(np.abs(currents) ** 2, axis=0)[:, None]


def azimuth_cut(
    config: Config, uplink: Array, cases: dict[str, Downlink]
) -> tuple[Pattern | None, list[str]]:
    """The pattern, or a note on why there is none. `uplink` is (M, K) at band centre."""
    geometry = config.geometry
    placed = [k for k, user in enumerate(config.user) if user.azimuth_deg is not None]
    if geometry is None and config.simulated and not config.sim.coupling_file:
        geometry = config.sim.geometry(None, config.antennas)
    if geometry is None or not placed:
        return None, ["No beam pattern: it needs [geometry], and `azimuth_deg` for a user."]
    places = geometry.places(config.antennas, config.rf.carrier_hz)
    azimuths, elevations = np.array(
        [(config.user[k].azimuth_deg, config.user[k].elevation_deg) for k in placed]
    ).T
    towards = steering(places, azimuths, elevations)
    receivers, share = receiver_gains(uplink[:, placed], towards)
    if share < LEAST_DIRECT_SHARE:
        return None, [
            f"No beam pattern: direct paths from the users' directions explain only {share:.0%} of "
            "the uplink. Check [geometry] and each `azimuth_deg`, and give the users a clear view."
        ]
    widest = 90 if np.abs(azimuths).max() <= 90 else 180
    cut, elevation = np.linspace(-widest, widest, 361), float(np.median(elevations))
    around = steering(places, cut, elevation)
    gain_db = {
        name: db(array_gain(receivers[:, None] * case.drive, around))
        for name, case in cases.items()
    }
    if len(placed) > 1:
        return Pattern(cut, elevation, gain_db, share), []
    return Pattern(cut, elevation, gain_db, None), [
        "The pattern takes one user's direction on trust; a second user would check it."
    ]
