"""An FMCW search radar as a GNU Radio flowgraph, served as a BeamSensor.

    chirps -> head -> air -> mixer -> range FFT -> sink
                 `------------^

`SimulatedAir` stands for the transmitter, the antenna, the targets and the receiver. The rest is
the same with real hardware. Run it as: python fmcw_radar.py [HOST:PORT] [--doppler]
"""

import argparse

import numpy as np
from gnuradio import analog, blocks, fft, gr, radar

from dwell_api import Axis, BeamSensor, Description, Doppler, Limits

LIGHT_M_S = 299_792_458
CARRIER_HZ = 5.8e9
SAMPLE_RATE_HZ = 20_000_000
SWEEP_HZ = 20e6
CHIRP_SAMPLES = 256
CHIRP_RATE_HZ = 2000
RANGES_M = np.arange(128) * LIGHT_M_S / (2 * SWEEP_HZ)
AZIMUTHS_DEG = np.arange(-60.0, 61.0, 4.0)

#: Range (m), azimuth (degrees) and mean cross-section (m²) of each simulated target.
TARGETS = [(210.0, -32.0, 10.0), (450.0, 8.0, 10.0), (600.0, 8.0, 10.0), (795.0, 44.0, 10.0)]
#: With --doppler each is one steady scatterer, with this range rate. Positive is away.
VELOCITIES_MPS = [0.0, 12.0, -7.0, 20.0]
#: Otherwise it is so many, each with a random phase on every chirp, which is close to Swerling II.
SCATTERERS = 8
BEAMWIDTH_DEG = 4.0
NOISE_AMPLITUDE = 1.6e-8
COMPLEX = gr.sizeof_gr_complex


class SimulatedAir(gr.hier_block2):  # type: ignore[misc]
    """Takes the transmitted samples, and gives those received from where the antenna points."""

    def __init__(self, coherent: bool) -> None:
        count = 1 if coherent else SCATTERERS
        stream = gr.io_signature(1, 1, COMPLEX)
        super().__init__("simulated air", stream, stream)
        total = blocks.add_cc()
        noise = analog.noise_source_c(analog.GR_GAUSSIAN, NOISE_AMPLITUDE, 1)
        self.connect(noise, total, self)
        # The beam is a gain on each target: `setup_targets` would seed the phases from the clock
        # at every move, and so repeat them.
        self.gains = [blocks.multiply_const_cc(0) for _ in TARGETS]
        for index, (range_m, _, cross_section) in enumerate(TARGETS):
            target = radar.static_target_simulator_cc(
                range=[range_m] * count,
                velocity=[0] * count,
                rcs=[cross_section / count] * count,
                azimuth=[0] * count,
                position_rx=[0],
                samp_rate=SAMPLE_RATE_HZ,
                center_freq=CARRIER_HZ,
                self_coupling_db=0,
                rndm_phaseshift=not coherent,
                self_coupling=False,
            )
            # The simulator's own Doppler starts afresh in each chirp, so it is put on here.
            shift_hz = -2 * VELOCITIES_MPS[index] * CARRIER_HZ / LIGHT_M_S
            phases = analog.sig_source_c(CHIRP_RATE_HZ, analog.GR_COS_WAVE, shift_hz, 1)
            moving = blocks.multiply_cc()
            self.connect(phases, blocks.repeat(COMPLEX, CHIRP_SAMPLES), (moving, 1))
            self.connect(self, target, moving, self.gains[index], (total, index + 1))

    def point(self, azimuth_deg: float) -> None:
        """Steer the antenna: a uniform aperture, passed on the way out and on the way back."""
        for gain, (_, bearing_deg, _) in zip(self.gains, TARGETS, strict=True):
            gain.set_k(float(np.sinc(0.886 * (bearing_deg - azimuth_deg) / BEAMWIDTH_DEG) ** 2))


class FmcwRadar(BeamSensor):
    """Each dwell is one run of the flowgraph, so nothing is transmitted between dwells."""

    def __init__(self, coherent: bool = False) -> None:
        axes = (Axis("range", "m", RANGES_M), Axis("azimuth", "deg", AZIMUTHS_DEG))
        shape = (len(RANGES_M), len(AZIMUTHS_DEG))
        limits = Limits(pulse_rate_hz=CHIRP_RATE_HZ)
        # The mixer takes the echo's conjugate, which turns the sign of its Doppler round.
        super().__init__(
            Description(shape=shape, axes=axes, limits=limits, name="GNU Radio FMCW"),
            doppler=Doppler(32, CARRIER_HZ, sign=-1) if coherent else None,
        )
        # Centred on 0 Hz, a chirp ends on the phase that it began with. The simulator needs that,
        # since it delays each chirp in a circle.
        start_hz = -SWEEP_HZ / 2 * (1 - 1 / CHIRP_SAMPLES)
        chirps = radar.signal_generator_fmcw_c(
            SAMPLE_RATE_HZ, CHIRP_SAMPLES, 0, 0, start_hz, SWEEP_HZ, 1.0
        )
        mixer = blocks.multiply_conjugate_cc()
        window = fft.window.hann(CHIRP_SAMPLES)
        self.air = SimulatedAir(coherent)
        self.head = blocks.head(COMPLEX, 0)
        self.sink = blocks.vector_sink_c(CHIRP_SAMPLES)
        self.graph = gr.top_block()
        self.graph.connect(chirps, self.head, self.air, (mixer, 1))
        self.graph.connect(
            self.head,
            mixer,
            blocks.stream_to_vector(COMPLEX, CHIRP_SAMPLES),
            fft.fft_vcc(CHIRP_SAMPLES, True, window),
            self.sink,
        )

    def fire(self, beam: int, pulses: int) -> np.ndarray:
        self.air.point(AZIMUTHS_DEG[beam])
        self.head.set_length(pulses * CHIRP_SAMPLES)
        self.head.reset()
        self.sink.reset()
        self.graph.run()
        return np.reshape(self.sink.data(), (-1, CHIRP_SAMPLES))[:, : len(RANGES_M)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("address", nargs="?", default="127.0.0.1:50051")
    parser.add_argument("--doppler", action="store_true")
    args = parser.parse_args()
    FmcwRadar(args.doppler).serve(args.address)
