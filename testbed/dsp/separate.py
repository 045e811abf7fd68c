"""Splits one capture into the links from each antenna that transmits in the slot.

Model, with the pilots xᵢ on the combs of `dsp.combs`:

    y[n] = Σᵢ aᵢ (hᵢ ∗ xᵢ)(n (1 + ε) − τᵢ) · exp(2πj f n) + images + carriers + noise

The transmitting antennas of a slot share a clock, so one carrier offset f and one sample clock
offset ε serve them all. Each delay τᵢ is the maximum-likelihood estimate of `dsp.search`, and each
response aᵢ hᵢ is a least-squares fit of polynomials across the band. The rest is ours.
"""

from dataclasses import dataclass
from enum import IntFlag
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import fft

from testbed.base.arrays import Array, power
from testbed.dsp import clocks
from testbed.dsp.clocks import GUARD
from testbed.dsp.combs import MARKERS, Combs
from testbed.dsp.fourier import long_fft, tone, turn
from testbed.dsp.image import IMAGE_TERMS, cancel_image, image_basis, to_terms
from testbed.dsp.interference import LSB, repair_bursts
from testbed.dsp.pilots import band_grid
from testbed.dsp.search import find_delay
from testbed.dsp.spurs import PilotSpurs, find_spurs, without_spurs

MOST_LINKS = 16  # of one receiver in one slot; weaker ones add almost nothing
_DETECTION = 26.0  # a gain's power over its variance; noise passes about once in 10⁶ links
_RESOLVED = 20.0  # log-likelihood ratio of the best delay to the next
_SMEAR = 1e-3  # bins of offset; the next comb then gets 66 dB less than a pilot's own
_VAGUEST_KAPPA = 1e3
_MAX_CLOCK_OFFSET = 3e-4
_BESIDE = np.array([[-1], [0], [1]])


class Trouble(IntFlag):
    """What was wrong with a capture."""

    NONE = 0
    UNHEARD = 1  # no pilot was detected
    CLIPPED = 2
    SLIPPED = 4  # its halves do not line up: samples were lost
    BURST = 8  # part of it was far noisier than the rest


# One row for each receiver. Levels are relative to ADC full scale.
RECEIVER = np.dtype(
    [
        ("antenna", "<i4"),
        ("trouble", "<i4"),
        ("peak", "<f4"),
        ("power", "<f4"),
        ("noise", "<f4"),  # power of the white noise, as seen beside the band
        ("dc", "<c8"),  # the sum of the carriers received, or in silence the receiver's own DC
        ("dc_variance", "<f4"),
        # Its own image, where a carrier offset separates it from the transmitters'. The offset
        # moves it along the band too, so what is measured is `image_design` times its terms.
        ("image", "<c8", IMAGE_TERMS),
        ("image_design", "<f4", (IMAGE_TERMS, IMAGE_TERMS)),
        ("image_variance", "<f4"),  # of each entry of `image`; 0 if it was not measured
        ("compression", "<c8"),  # κ, where several pilots mix in the receiver
        ("compression_variance", "<f4"),  # 0 if it was not measured
    ]
)


@cache
def link_type(occupancy: float) -> np.dtype:
    """One row for each link. Gains are from DAC to ADC full scale, with the delay removed."""
    return np.dtype(
        [
            ("rx", "<i4"),
            ("tx", "<i4"),
            ("gain", "<c8"),  # the mean across the band
            ("variance", "<f4"),  # of that gain, from all that is not the pilot
            ("phased", "<i4"),  # 1 if the markers resolved the delay's ambiguity, and so the phase
            ("delay", "<f8"),  # samples, modulo the period
            ("offset", "<f4"),  # of the carrier, in cycles per sample
            ("offset_variance", "<f4"),
            ("snr", "<f4"),  # per captured sample
            ("cubed", "<c8"),  # what y |y|² would add to the gain
            ("mirror", "<c8", IMAGE_TERMS),  # the response to the pilot's conjugate, as terms
            ("mirror_variance", "<f4", IMAGE_TERMS),
            ("overlap", "<f4"),  # the share of the receiver's own image that `mirror` holds
            ("response", "<c8", len(band_grid(occupancy))),
        ]
    )


@dataclass(frozen=True)
class Separated:
    """The measurements from one capture.

    receiver: a row of `RECEIVER`. links: rows of `link_type`, where `tx` is the place in the slot.
    observed: (W,) the rows of `links` whose spectra were asked for.
    spectra: (W, 3, N) for each of those, the orthonormal FFTs of one period of the pilot as
        received, of noise that is as strong, and of y |y|².
    clock: the carrier offset in cycles per sample and the sample clock offset that were removed,
        or zeros if they were small.
    """

    receiver: Array
    links: Array
    observed: Array
    spectra: Array
    clock: tuple[float, float]


@dataclass(frozen=True)
class _Lock:
    """The pilots that were detected, with a row for each.

    tx_antennas: their places in the slot. delay: in samples, modulo N. matched: the filter that
    turns the received tones into the link's response. shape: that response on `Band.basis`.
    variance: that of each term of the shape.
    """

    tx_antennas: Array
    delay: Array
    matched: Array
    shape: Array
    variance: Array


class Separator:
    """Measures captures of one slot. `pilots` is (S, N). Several threads may call it at once."""

    def __init__(self, combs: Combs, pilots: Array) -> None:
        self._combs, self._band = combs, combs.band
        self._shifts = 2 * np.arange(len(pilots)) + 1
        self._pilot_spurs = cache(lambda place: PilotSpurs(combs.band, pilots[place]))
        self._spectra = fft.fft(pilots.astype(np.complex64), norm="ortho")
        self._inverse = 1 / self._spectra[:, self._band.bins]
        self._power = power(pilots)
        self._basis = self._band.basis.astype(np.complex64)
        self._markers = self._shifts[:, None] + np.resize(combs.marker_bins, (len(pilots), MARKERS))
        self._taken = np.r_[0, self._markers.ravel(), -self._markers.ravel()] % combs.period
        self._turns = turn(np.outer(combs.marker_bins[0], np.arange(combs.count)) / combs.count)
        self._marker_basis = self._band.basis_at(combs.marker_bins / combs.period).astype("c8")
        grid = band_grid(combs.occupancy)
        self._grid_basis = self._band.basis_at(grid)
        self._grid_slope = (self._band.basis_at(grid + 1e-6) - self._grid_basis) / 1e-6
        self._frequency = fft.fftfreq(combs.length)
        self._beside = np.abs(self._frequency) > max(0.25, 0.5 - (1 - combs.occupancy) / 3)

    def __call__(
        self,
        raw: Array,
        dc: complex,
        image: complex,
        observed: Array,
        guess: tuple[float, float] = (0, 0),
        image_filter: Array | None = None,
    ) -> Separated:
        """Measure `raw`, which has L + 2 GUARD samples.

        dc, image, image_filter: the receiver's own, as far as they are known. See `dsp.image`.
        observed: the places in the slot of the pilots whose spectra are wanted.
        guess: the `clock` of an earlier capture between the same boards, which saves the search.
        """
        combs = self._combs
        y = raw - np.complex64(dc)
        if image:
            y -= np.complex64(image) * y.conj()
        if image_filter is not None:
            y = cancel_image(y[None], image_filter[None])[0]
        offset, clock_offset = guess[0] * combs.period, guess[1]
        searched = False
        for _ in range(7):
            spectrum, samples, repaired, uneven = self._clean(y, offset, clock_offset)
            markers, carriers = spectrum[self._markers], spectrum[0]
            spectrum[self._taken] = 0
            grid = spectrum.reshape(combs.length, combs.count)
            tones = self._tones(grid)
            lock = self._lock(tones, observed)
            left, variance, step, slope = self._offsets(tones, lock)
            if not searched and (not len(lock.tx_antennas) or abs(step) > 0.6):
                searched = True
                if shift := clocks.coarse_offset(spectrum, self._templates, combs.count):
                    offset += shift
                    continue
            if not step and not slope:
                break
            offset += step
            clock_offset = float(
                np.clip(clock_offset + slope, -_MAX_CLOCK_OFFSET, _MAX_CLOCK_OFFSET)
            )

        receiver = np.zeros((), RECEIVER)
        size = samples * samples.conj()
        receiver["peak"], receiver["power"] = np.sqrt(size.view("f4").max()), power(samples)
        cubed = long_fft(np.multiply(samples, size, out=size)).reshape(grid.shape)
        receiver["dc"] = carriers / np.sqrt(combs.period)
        image_apart = abs(offset) > 2 and len(lock.tx_antennas) > 0
        if image_apart:
            own = self._remove_image(grid, offset)
            receiver["image"], receiver["image_design"], receiver["image_variance"] = own
            tones = self._tones(grid)

        # Noise that was copied from one half to the other is on the pilots' combs alone.
        copied = (1 + repaired) / (1 - min(repaired, 0.9))
        nulls = grid[:, self._shifts[:4] + 1]
        inside, beside = (
            copied * power(nulls[at].ravel()) for at in (self._band.bins, self._beside)
        )
        receiver["noise"], receiver["dc_variance"] = beside, inside * copied / combs.period
        trouble = Trouble.NONE if len(lock.tx_antennas) else Trouble.UNHEARD
        if is_clipped(samples + np.complex64(dc) if repaired else raw):
            trouble |= Trouble.CLIPPED
        mismatch = (inside - 2 * beside) * combs.occupancy / max(float(receiver["power"]), 1e-20)
        if mismatch > 2e-3:  # lost samples fill the whole band, and what is left of a spur does not
            mismatch *= np.median(np.abs(nulls[self._band.bins])) ** 2 > 0.15 * inside
        if len(lock.tx_antennas) and mismatch > (2e-3 if uneven and not repaired else 0.04):
            trouble |= Trouble.SLIPPED
        elif uneven:
            trouble |= Trouble.BURST
        receiver["trouble"] = trouble

        if len(lock.tx_antennas) > 1:
            found = self._cross_modulation(grid, cubed, float(receiver["power"]))
            receiver["compression"], receiver["compression_variance"] = found
        links = self._links(
            grid, tones, self._tones(cubed), markers[lock.tx_antennas], lock, copied, repaired
        )
        links["offset"] = (offset + left) / combs.period
        links["offset_variance"] = variance / combs.period**2
        links["overlap"] = 0 if image_apart else np.sinc(2 * offset)
        rows = np.nonzero(lock.tx_antennas[:, None] == observed)[0]
        spectra = np.empty((len(rows), 3, combs.length), np.complex64)
        for row, out in zip(rows, spectra, strict=True):
            shift = self._shifts[lock.tx_antennas[row]]
            out[0], out[1], out[2] = grid[:, shift], grid[:, shift + 1], cubed[:, shift]
            out[1] *= copied**0.5
            cycles = lock.delay[row] * self._frequency + shift * links["delay"][row] / combs.period
            out *= turn(cycles) * np.float32(combs.count**-0.5)
            self._pilot_spurs(int(lock.tx_antennas[row])).remove(out[0])
        clock = (
            (offset / combs.period, clock_offset)
            if abs(offset) > 0.1 and len(links)
            else (0.0, 0.0)
        )
        return Separated(receiver, links, rows, spectra, clock)

    def _clean(
        self, y: Array, offset: float, clock_offset: float
    ) -> tuple[Array, Array, float, bool]:
        """One period's spectrum and samples without spurs or bursts, then the bursts' figures."""
        spectrum = clocks.period_spectrum(y, offset, clock_offset)
        plain = long_fft(spectrum.conj()).conj() if offset or clock_offset else y[GUARD:-GUARD]
        spurs = find_spurs(spectrum, self._taken, stride=2, floor=1e-3 * LSB**2)
        samples = without_spurs(plain, spurs)
        samples, repaired, uneven = repair_bursts(samples, self._combs.marker, self._taken)
        if samples is not plain:
            spectrum = long_fft(samples)
        return spectrum, samples, repaired, uneven

    def _tones(self, grid: Array) -> Array:
        """(K, tones): each comb in the band, on the scale of a pilot's own FFT."""
        scale = np.float32(self._combs.count**-0.5)
        return np.multiply(grid[self._band.bins].T, scale, order="C")

    def _lock(self, tones: Array, observed: Array) -> _Lock:
        """Find each pilot's delay by correlation, and fit a smooth response to its tones."""
        band, tx_antennas = self._band, np.arange(len(self._shifts))
        tones = tones[self._shifts] * self._inverse
        if len(tx_antennas) > MOST_LINKS:
            tx_antennas = np.union1d(np.argsort(-power(tones))[:MOST_LINKS], observed).astype(int)
            tones = tones[tx_antennas]
        delay = find_delay(tones, band.bins, band.length, steps=1) % band.length
        ramp = turn(delay[:, None] * band.frequency)
        ratio, count = tones * ramp, len(band.bins)
        for _ in range(5):
            shape = ratio @ self._basis / count
            smooth = shape @ self._basis.T
            misfit = np.abs(ratio - smooth) ** 2
            usual = _mean(misfit)
            odd = misfit > min(20, count / 3) * usual[:, None]
            if not odd.any():
                break
            ratio = np.where(odd, smooth, ratio)  # a spur that sits right on a tone
        variance = usual / (count - shape.shape[1])
        variance += 1e-11 * np.abs(shape[:, 0]) ** 2 + 1e-30
        detected = np.abs(shape[:, 0]) ** 2 > _DETECTION * (1 + 16 / count) * variance
        matched = self._inverse[tx_antennas] * ramp
        return _Lock(*(each[detected] for each in (tx_antennas, delay, matched, shape, variance)))

    def _offsets(self, tones: Array, lock: _Lock) -> tuple[Array, Array, float, float]:
        """Each link's carrier offset in bins and its variance, then the common f in bins and ε.

        ε is the difference between the offsets of the two halves of the band. f and ε are 0 where
        they are too small to matter, or to be told from noise.
        """
        if not len(lock.tx_antennas):
            return np.zeros(0), np.zeros(0), 0.0, 0.0
        shifts = self._shifts[lock.tx_antennas]
        around = tones[shifts + _BESIDE] * lock.matched
        halves = _mean(around.reshape(3, len(shifts), 2, -1))
        own = halves[1] + 1e-20
        offsets = clocks.fine_offset(halves[0] / own, halves[2] / own)
        weights = 4 * np.abs(lock.shape[:, 0]) ** 2 / lock.variance
        lower, upper = weights @ offsets / weights.sum()
        # Phase noise lies close to each tone, so it moves the offset more than white noise does.
        least = max(_SMEAR, 4 / np.sqrt(weights.sum()))
        step, apart = float(lower + upper) / 2, float(upper - lower)
        slope = apart / (len(self._band.bins) / 2 * self._combs.count)
        moves = abs(step) > least, abs(apart) > least
        return _mean(offsets), 8 / weights, step * any(moves), slope * moves[1]

    def _remove_image(self, grid: Array, offset: float) -> tuple[Array | int, Array | int, float]:
        """Fit and subtract the receiver's IQ image, which a carrier offset moves off the combs.

        Returns the three fields of `RECEIVER` that describe it, or zeros if it overlaps the pilots.
        """
        length, count = self._combs.period, self._combs.count
        occupied = np.isin(np.arange(count), self._shifts)
        received = long_fft((grid * occupied).conj().ravel())
        received *= tone(
            -2 * offset / length, length, np.exp(2j * np.pi * offset * (1 - 1 / length))
        )
        template = long_fft(received)
        template[self._taken] = 0
        free, rest = template.reshape(grid.shape)[:, ~occupied], grid[:, ~occupied]
        energy = float(np.vdot(free, free).real)
        if energy < 0.02 * np.vdot(template, template).real:
            return 0, 0, 0.0
        # The image is taken as flat within a row of the grid, which is one tone's spacing wide.
        occupancy, moved = self._combs.occupancy, offset / length
        middles = self._frequency + (count - 1) / (2 * length)
        frequency = (middles + 2 * moved + 0.5) % 1 - 0.5
        frequency = np.clip(frequency, -occupancy / 2, occupancy / 2)
        shares = power(free).astype(float) * free.shape[1] / energy
        basis = image_basis(frequency, occupancy)
        lower = np.linalg.cholesky(basis.T * shares @ basis + 1e-9 * np.eye(IMAGE_TERMS))
        basis = basis @ np.linalg.inv(lower).T  # orthonormal, as the rows are weighted
        image = (free.conj() * rest).sum(axis=1) @ basis / energy
        fitted = (basis @ image).astype(np.complex64)[:, None]
        grid -= fitted * template.reshape(grid.shape)
        noise = np.vdot(*(np.abs(free * rest - fitted * free**2),) * 2).real
        design = basis.T * shares @ image_basis(frequency - moved, occupancy)
        return image, design, float(noise) / energy**2 + 1e-12

    def _cross_modulation(self, grid: Array, cubed: Array, level: float) -> tuple[complex, float]:
        """κ and its variance, from the mirrored combs, where only a receiver mixes two pilots."""
        mirrored, edge = slice(self._shifts[-1] + 2, None, 2), len(self._band.bins) // 2
        received, products = (
            np.concatenate([part[-edge:, mirrored], part[:edge, mirrored]])
            for part in (grid, cubed)
        )
        products -= np.float32(2 * level) * received  # what the images and the noise add to y |y|²
        energy = float(np.vdot(products, products).real) + 1e-30
        kappa = -complex(np.vdot(products, received)) / energy
        variance = 2 * float(power((received + np.complex64(kappa) * products).ravel())) / energy
        # Pilots near the noise make no measurable products, and κ would then describe the noise.
        return (kappa, variance) if variance < _VAGUEST_KAPPA**2 else (0j, 0.0)

    def _links(
        self,
        grid: Array,
        tones: Array,
        cubed: Array,
        markers: Array,
        lock: _Lock,
        copied: float,
        repaired: float,
    ) -> Array:
        combs, band, shifts = self._combs, self._band, self._shifts[lock.tx_antennas]
        links = np.zeros(len(shifts), link_type(combs.occupancy))
        noise = copied * power(tones[shifts + 1]) + 1e-20  # on one tone
        pilot = self._power[lock.tx_antennas]

        # A comb's delay is ambiguous by whole laps of N samples. With the right lap, the markers
        # have the gain that the comb has at their frequencies.
        rows = lock.tx_antennas % len(combs.marker_bins)
        at = (self._marker_basis[rows] @ lock.shape[..., None])[..., 0]
        scale = np.sqrt(pilot * combs.period / MARKERS) * combs.marker
        expected = at * combs.marker_phases[lock.tx_antennas] * scale[:, None]
        seen = (
            markers * turn(lock.delay[:, None] * combs.marker_bins[rows] / combs.period) / expected
        )
        spurred = np.abs(seen) > 3
        spurred &= spurred.sum(axis=1, keepdims=True) == 1  # If several stand out, that is noise.
        seen *= ~spurred / np.maximum(np.abs(seen) / 1.5, 1)
        counted = MARKERS - spurred.sum(axis=1)
        score = (seen.astype(np.complex64) @ self._turns).real
        lap = score.argmax(axis=1)
        second, best = np.partition(score, -2, axis=1)[:, -2:].T
        misfit = np.maximum((MARKERS * power(seen) - 2 * best) / counted + 1, 1e-6)
        misfit = np.maximum(misfit, noise * combs.count / power(expected))
        if repaired:  # the gap that a burst left smears each comb's markers over its neighbours'
            apart = lock.tx_antennas[:, None] - lock.tx_antennas
            smear = (repaired * np.sinc(repaired * apart)) ** 2 * (apart != 0)
            misfit = np.maximum(misfit, copied * smear @ power(expected) / power(expected))
        delay = lock.delay + lap * combs.length
        phase = turn(shifts * delay / combs.period)

        gain = lock.shape[:, 0]
        mirrored = self._tones(grid[::-1])[combs.count - shifts].conj() * lock.matched
        smooth, tone_count = self._basis[:, :IMAGE_TERMS], len(band.bins)
        mirror = mirrored @ smooth / tone_count
        scatter = power(mirrored - mirror @ smooth.T) / (tone_count - IMAGE_TERMS) + 1e-30
        as_terms = _mirror_terms(combs, len(self._shifts))[lock.tx_antennas]
        slope = lock.shape @ self._grid_slope.T * (shifts / combs.period)[:, None]
        links["tx"], links["delay"] = lock.tx_antennas, delay
        links["phased"] = 2 * (best - second) > _RESOLVED * misfit
        links["gain"], links["variance"] = gain * phase, lock.variance
        null_power = power(grid.T[shifts + 1]) / combs.count + LSB**2 * 1e-6
        links["snr"] = np.abs(gain) ** 2 * pilot / (combs.count * null_power)
        links["cubed"] = _mean(cubed[shifts] * lock.matched) * phase
        links["mirror"] = ((mirror[:, None] @ as_terms)[:, 0] * phase[:, None]).conj()
        links["mirror_variance"] = scatter[:, None] * (as_terms**2).sum(axis=1)
        links["response"] = (lock.shape @ self._grid_basis.T - slope) * phase[:, None]
        return links

    @cached_property
    def _templates(self) -> Array:
        few = min(len(self._shifts), 4)
        tones = np.zeros((few, self._combs.length, self._combs.count), np.complex64)
        tones[np.arange(few), :, self._shifts[:few]] = self._spectra[:few]
        tones /= np.sqrt(self._power[:few, None, None]).astype(np.float32)
        return clocks.offset_template(tones.reshape(few, -1), self._combs.count)


@lru_cache(maxsize=32)
def _mirror_terms(combs: Combs, places: int) -> Array:
    """(places, IMAGE_TERMS, IMAGE_TERMS): from a response on `Band.basis` to an image's terms.

    The tone at f of the pilot on comb s is sent at f + s / L, so its image lies at −f − s / L.
    """
    shifts = (2 * np.arange(places) + 1) / combs.period
    basis = combs.band.basis_at(-band_grid(combs.occupancy) - shifts[:, None])
    return basis[..., :IMAGE_TERMS].swapaxes(1, 2) @ to_terms(combs.occupancy)


def _mean(x: Array) -> Array:
    """The mean along the last axis. `np.mean` takes longer to start than to run on these."""
    return np.asarray(np.add.reduce(x, -1) / x.shape[-1])


def is_clipped(y: Array) -> bool:
    """Whether the ADC clipped. A sample or two on the rails of a long capture do no harm."""
    rails = np.abs(np.ascontiguousarray(y).view(np.float32)) >= 1 - 1.5 * LSB
    return bool(np.count_nonzero(rails) > len(y) // 8192)
