"""What runs in the process that has the simulated device."""

import os

from tests import gpu


def call_on_device(folder, float64, function, *arguments):
    from tests import simulated_device

    os.chdir(folder)
    simulated_device.RULES.float64 = float64
    simulated_device.READS.clear()
    return function(simulated_device, *arguments)


def call_on_gpu(folder, function, *arguments):
    os.chdir(folder)
    return function(gpu, *arguments)
