"""A linear filter as each controller holds it."""

from kerr_readout.export.controllers import qblox, qick, qua, shfqa
from kerr_readout.export.controllers.contract import Controller

CONTROLLERS: dict[str, Controller] = {
    "qua": qua.CONTROLLER,
    "shfqa": shfqa.CONTROLLER,
    "qblox": qblox.CONTROLLER,
    "qick": qick.CONTROLLER,
}
