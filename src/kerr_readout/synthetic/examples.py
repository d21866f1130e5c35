"""The devices that the manual's tables are measured on. Each has one or two of a real chip's troubles."""

from kerr_readout.synthetic.lab_device import Amplifier, Crossing, LabDevice

DEVICES = {
    "Short lifetime": LabDevice(),
    "Long lifetime": LabDevice(lifetime=80e3, signal=1.6),
    "Three states": LabDevice(3, detunings=(2.2, 0.0, -1.9), signal=2.6, lifetime=10e3),
    "Purcell filter, JPA": LabDevice(
        kappa=4.0, detunings=(1.9, -1.7), lifetime=20e3, purcell=(20.0, 1.0), amplifier=Amplifier(25.0, 0.2)
    ),
    "Echo and spur": LabDevice(lifetime=20e3, echo=(0.2, 60.0), spur=(0.4, 5.0)),
    "Kerr shift": LabDevice(lifetime=20e3, detunings=(1.7, -0.9), kerr=-0.7),
    "Leakage": LabDevice(lifetime=20e3, detunings=(1.4, -1.2, -5.0), crossings=(Crossing(1, 0.25, 0.03),)),
    "Wandering phase": LabDevice(lifetime=20e3, wander=(0.04, 0.2, 0.15)),
}
