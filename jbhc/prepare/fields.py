"""One flat field and one dark field from many frames of each, without the frames and pixels that are spoilt.

Frames are compared by the medians of small tiles, which neither noise nor a zinger moves. A source drifts, so a run
of frames may differ from the others by much more than one frame may differ from both of its neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbhc._core.frames import Frames, spread
from jbhc._util.arrays import Frame, Indices, NumpyVector
from jbhc.prepare.air import noise_level

Tiles = Float[np.ndarray, "frame tile"]
FrameMask = Bool[np.ndarray, " frame"]

_TILES_A_SIDE = 32  # at most; a shadow that is narrower than half a tile is missed
_TILE_ROWS = 4  # that are read of each tile
_LEAST_TILE_COLUMNS = 8  # so that a zinger of three pixels is less than half of a tile
# The range of a thousand normal values is 6.5 standard deviations, and a median's is 1.25 of a mean's. This is above.
_NOISE_RANGE = 12
_FLICKER_MARGIN = 3  # times the usual change from one frame to the next
_LEAST_FLICKER_FRAMES = 4  # with fewer, one spoilt frame takes part in every such change
_BRIGHT = 0.9  # the quantile of a flat's tiles that stands for the open beam, which a collimator may narrow


class _Limit(NamedTuple):
    """How far frames may differ from the usual one, beyond their noise."""

    alone: float
    in_a_run: float


# All are chosen, beyond ordinary drift. The first is the logarithm of a factor, and the others shares of the beam.
_FLAT_GAIN = _Limit(alone=np.log(1.25), in_a_run=np.log(2))
_FLAT_SHAPE = _Limit(alone=0.02, in_a_run=0.25)
_DARK_LEVEL = _Limit(alone=0.005, in_a_run=0.02)
_LEAST_SHADOW = 0.05
# A shadow leaves some tiles in the open, and a drifting beam tilts them all. Between these quantiles a tilt spans
# 0.15 of its depth, and a shadow less than half of that.
_OPEN_QUANTILES = (0.8, 0.95)
_OPEN_SPREAD = 0.075
_CLEAR_MAJORITY = 4  # to one; it takes so many to outvote a flat that is brighter, or a dark that is darker

# The gap between a pixel's two highest readings falls off about exponentially, so noise exceeds six times its
# ninth decile in one pixel of 10^6 at most.
_GAP_QUANTILE = 0.9
_GAP_MARGIN = 6
_LEAST_ZINGER = 0.01  # of the beam, for frames with no noise
_MOST_TIMES = 12  # at which a flat is held in memory; more are averaged with their neighbours
_MOST_LISTED = 10  # frames in a warning


class FlatSeries(NamedTuple):
    """The mean flat at each of several times, which are counted in views and rise."""

    times: NumpyVector
    flats: Float[np.ndarray, "time row column"]

    def at(self, views: Indices, rows: Indices) -> Float[np.ndarray, "view row column"]:
        """Linear between the times, and level beyond them."""
        places = np.interp(views + 0.5, self.times, np.arange(len(self.times)))
        earlier = np.minimum(places.astype(int), len(self.times) - 2)
        share = (places - earlier).astype(np.float32)[:, None, None]
        return (1 - share) * self.flats[np.ix_(earlier, rows)] + share * self.flats[np.ix_(earlier + 1, rows)]


class Fields(NamedTuple):
    """The mean flat and dark, and what was left out of them. Flats of several times are also a `series`."""

    flat: Frame | float
    dark: Frame | float
    zingers: int
    warnings: list[str]
    series: FlatSeries | None = None


class _Stack(NamedTuple):
    """Frames as tiles, and the range that noise gives the tiles of a difference of two frames."""

    tiles: Tiles
    noise: float

    @classmethod
    def of(cls, field: Frames | Frame | float, frame_shape: tuple[int, int]) -> "_Stack":
        row_count, columns = frame_shape
        rows = spread(row_count, _TILES_A_SIDE * _TILE_ROWS)
        height = min(len(rows), _TILE_ROWS)
        width = min(columns, max(_LEAST_TILE_COLUMNS, columns // _TILES_A_SIDE))
        rows = rows[: len(rows) - len(rows) % height]
        if isinstance(field, Frames):
            frames = (frame for _, block in field.blocks(rows=rows) for frame in block)
        else:
            frames = (frame[rows] for frame in [np.broadcast_to(field, frame_shape)])

        tiles, pixel_noises, previous = [], [], None
        for frame in frames:
            frame = np.nan_to_num(frame[:, : columns - columns % width].astype(float), posinf=0, neginf=0)
            tiles.append(np.median(frame.reshape(-1, height, columns // width, width), (1, 3)).ravel())
            if previous is not None:
                pixel_noises.append(noise_level(frame - previous))
            previous = frame
        pixel_noise = float(np.median(pixel_noises or [0]))
        return cls(np.array(tiles), _NOISE_RANGE * pixel_noise / np.sqrt(height * width))


def averaged_fields(
    flat: Frames | Frame | float,
    dark: Frames | Frame | float,
    frame_shape: tuple[int, int],
    flat_names: Sequence[str] = (),
    dark_names: Sequence[str] = (),
    flat_times: NumpyVector | None = None,
) -> Fields:
    """Average each field that is given as frames. A warning names a frame by its number unless it has a name."""
    flats = _Stack.of(flat, frame_shape)
    darks = _Stack.of(dark, frame_shape)
    open_beams = flats.tiles - darks.tiles[darks.tiles.mean(1).argmin()]
    usual_flat = int(np.argsort(open_beams.mean(1))[len(open_beams) // 2])  # of two in the middle, the brighter
    beam = float(np.quantile(open_beams[usual_flat], _BRIGHT))
    if not beam > 0:  # there is nothing to compare by, and the caller refuses such fields
        flat, dark = (field.mean() if isinstance(field, Frames) else field for field in (flat, dark))
        return Fields(flat, dark, zingers=0, warnings=[])

    zingers = 0
    warnings: list[str] = []
    series = None
    if isinstance(flat, Frames):
        is_odd = _odd_flats(open_beams / beam, usual_flat, flats.noise / beam)
        is_brighter = open_beams.mean(1) > open_beams[usual_flat].mean()
        cause = "the part was in the beam, the beam was off, or the exposure was another"
        kept = _kept("flat", is_odd, is_brighter, flat_names, cause, warnings)
        series = None if flat_times is None else _series(flat, kept, flat_times[kept], beam)
        flat, zingers = _mean_without_zingers(flat, kept, beam)
    if isinstance(dark, Frames):
        levels = darks.tiles.mean(1)
        usual_dark = int(np.argsort(levels)[(len(levels) - 1) // 2])  # of two in the middle, the darker
        is_odd = _odd_darks(darks.tiles / beam, usual_dark, darks.noise / beam)
        cause = "the beam was on, or the frame is from another exposure"
        kept = _kept("dark", is_odd, levels < levels[usual_dark], dark_names, cause, warnings)
        dark, dark_zingers = _mean_without_zingers(dark, kept, beam)
        zingers += dark_zingers
    return Fields(flat, dark, zingers, warnings, series)


def _series(flats: Frames, kept: Indices, times: NumpyVector, beam: float) -> FlatSeries | None:
    """None if all were taken at one time."""
    distinct = np.unique(times)
    if len(distinct) < 2:
        return None
    groups = [np.isin(times, run) for run in np.array_split(distinct, min(len(distinct), _MOST_TIMES))]
    means = [_mean_without_zingers(flats, kept[group], beam)[0] for group in groups]
    return FlatSeries(np.array([times[group].mean() for group in groups]), np.array(means))


def _odd_flats(tiles: Tiles, usual: int, noise: float) -> FrameMask:
    """Those that differ from the usual one in their gain, or in their shape once the gain is taken out."""
    gains = np.maximum(tiles.mean(1) / max(tiles[usual].mean(), 1e-6), 1e-6)  # a blank frame's may be negative
    log_gains = np.log(gains)
    has_odd_gain = _beyond(_FLAT_GAIN, np.abs(log_gains), np.abs(np.diff(log_gains)), noise)

    shapes = tiles / gains[:, None] - tiles[usual]
    ranges = np.ptp(shapes, axis=1)
    has_odd_shape = _beyond(_FLAT_SHAPE, ranges, np.ptp(np.diff(shapes, axis=0), axis=1), noise)

    differences = tiles - tiles[usual]
    depths = -differences.min(1)
    open_differences = np.quantile(differences, _OPEN_QUANTILES, axis=1)
    has_open_tiles = np.ptp(open_differences, axis=0) < _OPEN_SPREAD * depths + noise / _NOISE_RANGE
    is_as_bright = np.abs(open_differences).max(0) < _FLAT_SHAPE.alone
    has_shadow = (depths > max(_LEAST_SHADOW, noise)) & has_open_tiles & is_as_bright
    return has_odd_gain | has_odd_shape | has_shadow


def _odd_darks(tiles: Tiles, usual: int, noise: float) -> FrameMask:
    departures = np.abs(tiles - tiles[usual]).max(1)
    changes = np.abs(np.diff(tiles, axis=0)).max(1)
    return _beyond(_DARK_LEVEL, departures, changes, noise)


def _beyond(limit: _Limit, departures: NumpyVector, changes: NumpyVector, noise: float) -> FrameMask:
    """`departures` are from the usual frame, and `changes` from each frame to the next."""
    if len(departures) < _LEAST_FLICKER_FRAMES:
        return departures > limit.in_a_run + noise
    allowance = max(noise, _FLICKER_MARGIN * float(np.quantile(changes, 0.25, method="lower")))
    to_nearer_neighbour = np.minimum(np.append(changes, np.inf), np.append(np.inf, changes))
    is_odd_alone = np.minimum(departures, to_nearer_neighbour) > limit.alone + allowance
    return is_odd_alone | (departures > limit.in_a_run + allowance)


def _kept(
    kind: str, is_odd: FrameMask, looks_better: FrameMask, names: Sequence[str], cause: str, warnings: list[str]
) -> Indices:
    """The frames to average. What is done about the odd ones is added to `warnings`."""
    count = len(is_odd)
    odd = np.flatnonzero(is_odd)
    if not odd.size:
        return np.arange(count)

    listed = ", ".join(names[index] if names else str(index) for index in odd[:_MOST_LISTED])
    listed += " and more" * (len(odd) > _MOST_LISTED) + " (from 0)" * (not names)
    found = f"Of the {count} {kind} frames, these differ from the rest, as if {cause}: {listed}."
    if count - len(odd) < _CLEAR_MAJORITY * np.sum(is_odd & looks_better):
        warnings.append(
            f"{found} It may be the rest that are spoilt, so all were averaged and grey values cannot be trusted; "
            f"give the sound {kind} frames alone."
        )
        return np.arange(count)

    if 2 * len(odd) >= count:
        likelier = "brighter" if kind == "flat" else "darker"
        warnings.append(f"{found} They were left out, but no majority shows that the {likelier} are right; check them.")
    else:
        warnings.append(f"{found} They were left out.")
    return np.flatnonzero(~is_odd)


def _mean_without_zingers(frames: Frames, kept: Indices, beam: float) -> tuple[Frame, int]:
    """The mean, without each pixel's highest reading where that stands far above its next; and how often it did."""
    total = np.zeros(frames.shape[1:])
    highest = np.full(frames.shape[1:], -np.inf, np.float32)
    second = highest.copy()
    with np.errstate(invalid="ignore"):  # a pixel that is not finite stays so, and its rays count as not measured
        for _, block in frames.blocks(kept):
            for frame in block:
                total += frame
                np.maximum(second, np.minimum(highest, frame), out=second)
                np.maximum(highest, frame, out=highest)
        gaps = np.nan_to_num(highest - second, posinf=0)  # none, if there is only one frame
        is_hit = gaps > max(_GAP_MARGIN * np.quantile(gaps, _GAP_QUANTILE), _LEAST_ZINGER * beam)
        mean = (total - np.where(is_hit, highest, 0)) / (len(kept) - is_hit)
    return mean.astype(np.float32), int(is_hit.sum())
