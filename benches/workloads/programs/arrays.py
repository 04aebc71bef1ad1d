"""Array arithmetic on two threads. Each expression makes temporaries of 160 KB to 16 MB."""
from concurrent.futures import ThreadPoolExecutor

import numpy


def smooth(seed: int) -> float:
    total = 0.0
    for step in range(60):
        signal = numpy.arange(20_000 * (1 + (step * 37 + seed) % 100), dtype=numpy.float64)
        mean = numpy.zeros(len(signal))
        mean[1:-1] = (signal[:-2] + 2 * signal[1:-1] + signal[2:]) / 4
        total += float(numpy.where(mean > step, mean - signal, signal).sum())
    return total


with ThreadPoolExecutor(2) as pool:
    print(sum(pool.map(smooth, [1, 2])))
