"""A filter of integrated points, as a rotation and a threshold."""

from kerr_readout.hardware.controllers import CONTROLLERS
from kerr_readout.hardware.controllers.contract import Entry, HeldFilter, PointCuts, require, scale_of
from kerr_readout.hardware.kernel import Kernel
from kerr_readout.hardware.linear import Cut, raw_filter
from kerr_readout.records.acquisition import Acquisition


def held_cuts(kernel: Kernel, taken: Acquisition, target: str) -> HeldFilter:
    """In the controller's terms, and in the shots' own for use in software."""
    controller = CONTROLLERS[target]
    size = abs(kernel.weights).max()
    factors = kernel.weights[:, 0] / size + 0j
    gain = 1 / (size * scale_of(taken))
    thresholds = (factors * kernel.usual[0]).real / scale_of(taken) - gain * kernel.margins
    largest = abs(thresholds).max()
    limit = controller.threshold_limit
    require(largest < limit, f"its threshold is {largest:.4g}, and the limit is {limit:,.0f}")
    entry = _in_own_terms(kernel) | {target: controller.cuts(PointCuts(factors, thresholds))}
    return HeldFilter(entry, thresholds, gain)


def _in_own_terms(kernel: Kernel) -> Entry:
    weights, offsets = raw_filter(kernel.method)
    entry: Entry = {"weights": weights[0].T.tolist(), "offsets": offsets.tolist()}
    if kernel.states == 2 and (cut := Cut.of(weights, offsets)):
        entry |= {"angle_degrees": cut.degrees, "threshold": cut.threshold}
    return entry
