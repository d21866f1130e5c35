# Which basis state was prepared. It has no keys of its own.
_target_: kerr_readout.tasks.task.Task
