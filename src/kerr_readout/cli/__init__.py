"""The commands: the only code that knows Hydra. Each name here is an entry point, which runs `commands.<name>`."""

from kerr_readout.cli.launch import entry_point

train = entry_point("train")
simulate = entry_point("simulate")
predict = entry_point("predict")
refit = entry_point("refit")
reproduce = entry_point("reproduce")
design = entry_point("design")
pulse = entry_point("pulse")
acquire = entry_point("acquire")
export = entry_point("export")
