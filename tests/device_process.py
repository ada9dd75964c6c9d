"""What runs in the process that has the simulated device."""

import os


def call_on_device(folder, float64, function, *arguments):
    from tests import simulated_device

    os.chdir(folder)
    simulated_device.RULES.float64 = float64
    simulated_device.READS.clear()
    return function(simulated_device, *arguments)
