"""The thresholds by which a run accepts, repeats, excludes or refuses, with units and reasons.

The constants of one estimator or planner, and those of the time base, stand beside their code.
"""

# The share of its gain that a receiver may lose at the peak; one third-order term undoes no more.
MOST_COMPRESSION = 0.1
# The chance that scatter takes any antenna of an array beyond its reported bound.
BOUND_RISK = 1e-3
# The margin for a bias in a bound, in rms of its complex value.
BIAS_SIGMAS = 2.5
# A bias variance, over the square of the limit, that denies an antenna its coefficient: 3 dB if
# loops of links measured it, and 15 dB if it is only assumed.
MEASURED_BIAS, ASSUMED_BIAS = 2.0, 30.0
# The share of the antennas that may be excluded for missing a limit. More is the array's fault.
MOST_EXCLUDED = 0.25
# Linearity this many dB inside a limit gets a warning: another waveform moves it by about as much.
THIN_MARGIN_DB = 3.0
# A link is not reciprocal if its misfit in log c exceeds this, and this many standard errors.
# Crossed cables give ten times as much, and anything less counts as bias.
ODD_MISFIT, ODD_SIGMAS = 0.08, 5.0
# The share of an antenna's links that must be odd for the antenna itself to be blamed.
MISWIRED_SHARE = 0.3
# Redundant real equations that the remaining links need, to vouch for each other.
FEWEST_LOOPS = 3
# Attempts at a calibration in all, and those that a drift well within the limit may cost.
ATTEMPTS, STRICT_DRIFTS = 6, 3
# For the doctor: a noise floor in dBFS that is high, one in dB above the array's median that is,
# and the SNR in dB at a third of full drive below which links limit predistortion.
NOISY_DBFS, NOISIER_DB, GOOD_SNR_DB = -45.0, 10.0, 25.0
# The scatter that a measurement aims at, in dB below limits.max_reciprocity_error_db. Solving and
# verifying are pooled, which gains 3 dB more. A daemon can tell drift from scatter only at four
# times that, and must do so well before the limit.
AIM_DB = 18.0
# While passes are cheap, which is for this many slots, it goes on to this many dB below the limit.
CHEAP_SLOTS, CHEAP_AIM_DB = 17, 24.0
# The aim, the cheap slots, and the slots before which no more than those are planned: of a
# calibration, and of a renewal, which one spoilt pass among its first two must not lengthen.
USUAL_AIM, RENEWAL_AIM = (AIM_DB, CHEAP_SLOTS, 0), (13.5, 5, 5)
# In dB: how far t / r, and the strength of an antenna's links, may have moved for a renewal. More
# than temperature and multipath explain is another array.
SAME_CHAIN_DB, SAME_LINKS_DB = 1.0, 2.0
# The least change of an image or a carrier for which a renewal measures them anew, and how often.
IQ_NOTICEABLE, IQ_ROUNDS = 10 ** (-72 / 10), 2
# Times the default limits.time_budget_s, for slow links whose scatter is still near the limit.
LONGER_BUDGET = 4
# An antenna that is heard in none of this many slots in a row has failed.
SILENT_SLOTS = 8
# Passes in one measurement of reciprocity. Beyond this, drift undoes what averaging gains.
MOST_PASSES = 48
# Wander's and multipath's variance over that of noise, beyond which short captures lose nothing.
WANDER_RULES = 30.0
# Repeats of a linearity measurement, and how far in dB its floor should lie below the limits.
MOST_REPEATS, FLOOR_MARGIN_DB = 8, 9.0
# The noise to aim at in an amplifier's curve, over the signal. Twice this gets a longer capture.
FIT_NOISE = 10 ** (-61 / 10)
# Standard errors beyond which a change is real. Scatter gets there once in 10⁵ measurements. This
# and the next are raised for arrays of more than four antennas, by `confidence.among`.
REAL_SIGMAS = 4.5
# Standard errors at which a check asks for a closer look, which costs air time but changes nothing.
SUSPECT_SIGMAS = 3.0
# Radians, or nepers. A smaller change is not worth sounding again: it is 48 dB down.
NOTICEABLE = 0.004
# The least time in seconds between solving and verifying, so that a slow drift shows.
LEAST_WAIT_S = 1.0
# Per-sample SNR at the best receiver, below which a survey pilot is raised: 15 dB.
CLEAR_SNR = 30.0
# Of ADC full scale: a survey pilot that is heard this loud is not raised, lest it clip.
LOUD_PEAK = 0.2
# The share of its gain that a receiver loses at the peak: worth undoing, and worth a finding.
COMPRESSION_UNDONE, COMPRESSION_NOTED = 0.004, 0.01
# An amplifier that saturates this many times below the pilots' ceiling wastes over a bit of DAC.
OVERDRIVE = 2.5
# In dB: predistortion that is this much worse than none is dropped.
HARMFUL_DB = 1.0
# Samples. No short filter reaches a longer delay, and triggered captures agree better than this.
MOST_DELAY, TRIGGER_MISFIT = 12.0, 0.05
# Checks over which a daemon averages, to see a slow drift beneath the wander.
DRIFT_WINDOWS = (1, 3, 8)
# The share of the limit that drift may be expected to reach by the next check, unlooked at. The
# rest is for the calibration's own error, and for a drift that quickens.
OVERDUE = 0.35
# The share of the expected rate of drift that outlasts a closer look which finds less.
RATE_KEPT = 0.98
# In dB below the limit: a residual this near it is corrected on less evidence.
NEAR_DB = 6.0
# A TX image whose variance the links leave above this is sounded at two drives.
VAGUE_IMAGE = 10 ** (-54 / 10)
# Nepers rms by which two chains' gains may wobble against each other over seconds: 0.017 dB.
STEADY_GAIN = 0.002
# Channel tracking: its slots, and the seconds between them. It follows echoes of up to 2 Hz.
TRACKING_SLOTS, TRACKING_INTERVAL_S = 48, 0.06
# A link's two directions are two paths if they differ by this many times their own scatter, and by
# this share of how far they move. Independent paths differ by all of it.
MULTIPATH_SIGMAS, MULTIPATH_SHARE = 3.0, 0.3
# Coupling between antennas below which multipath and leakage are not to blame, but the links.
WEAK_COUPLING_DB = -45.0
# How much less RX gain shows a receiver's compression where no other receiver can check it.
GAIN_STEP_DB = 8.0
# The leakage of the poorest boards that owners report, −48 dB, over the −55 dB that is assumed.
POOR_LEAKAGE = 5.0
# The distortion that neighbours' waves add, over the signal, from which on they are corrected.
# Isolators of 20 dB leave less, and the figures count that.
WAVES_MATTER = 10 ** (-53 / 10)
# The noise to aim at in an amplifier's waves, over their power, and the most rounds spent on that.
WAVE_NOISE, WAVE_ROUNDS = 10 ** (-26 / 10), 8
# The most by which `max_amplitude` is lowered to leave room for waves, in dB. With the default
# headroom, peaks then stay within 3.5 dB of saturation.
MOST_ROOM_DB = 1.7
# The waves' power gain, at full drive, that changes an amplifier's gain by about −60 dB.
QUIET_WAVES = 0.02
# Crosstalk between a chip's transmitters that is measured twice, and can pass for compression.
STRONG_CROSSTALK = 10 ** (-44 / 10)
# An antenna has moved if its links misfit their stored values by this power, against its best
# link. That is about 3° rms: 8 dB above what a rough bench shows, and below a move of λ / 20.
MOVED_MISFIT = 0.003
# The standard error of a receiver's log gain at which a boresight is refused, or lost: 7° of phase,
# which costs a beam 0.06 dB. A drift of 2° that is also three standard errors is taken up.
VAGUEST_BORESIGHT, BORESIGHT_DRIFT = 0.17, 0.035
# The standard error that is assumed for two receivers of which only the boards' records say that
# their gains kept their ratio. It allows for 10 °C between them.
ASSUMED_STEADY = 0.07
# What the silent array receives within the band, over its own noise, for a check that fails to be
# put down to an outside signal and repeated beneath it. The noise alone gives about 5.
OUTSIDE = 100.0
