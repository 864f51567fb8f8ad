"""The same loops by other means: python-control, and plain formulas."""

import control as ct
import numpy as np


def _as_state_space(element, rows, columns):
    """A matrix of SISO systems as one system, with every element's states kept."""
    parts = [element(i, j) for i in range(rows) for j in range(columns)]
    adder, fan_out = np.kron(np.eye(rows), np.ones(columns)), np.tile(np.eye(columns), (rows, 1))
    stacked = ct.append(*parts)
    return ct.ss(
        stacked.A, stacked.B @ fan_out, adder @ stacked.C, adder @ stacked.D @ fan_out, stacked.dt
    )


def sampled_plant(gain, time_constant, samples_of_delay, h):
    def element(i, j):
        lag = ct.c2d(ct.tf([gain[i][j]], [time_constant[i][j], 1]), h)
        return ct.ss(lag * ct.tf([1], [1] + [0] * int(samples_of_delay[i][j]), h))

    return _as_state_space(element, *np.shape(gain))


def pid(kp, ki, kd, filter_time, h):
    """Kp + Ki/s + Kd s/(1 + τs) by python-control's backward differences, with no spare states."""
    count = np.shape(kp)[1]

    def bank(system):
        return ct.append(*[ct.ss(ct.c2d(system, h, "backward_diff"))] * count)

    def static(matrix):
        return ct.ss([], [], [], matrix, h)

    integrals, slopes = bank(ct.tf([1], [1, 0])), bank(ct.tf([1, 0], [filter_time, 1]))
    return static(kp) + static(ki) * integrals + static(kd) * slopes


def continuous_peaks(plant_keys, controller, frequencies):
    """The peaks of S, T and Q on a given grid, from a loop file's [plant] keys."""
    s = 1j * frequencies[:, None, None]
    if "gain" in plant_keys:
        gain, lag, delay = (np.array(plant_keys[k]) for k in ("gain", "time_constant", "delay"))
        plant = gain * np.exp(-delay * s) / (lag * s + 1)
    else:
        plant = np.block(
            [
                [
                    np.polyval(e["num"], s) / np.polyval(e["den"], s) * np.exp(-e["delay"] * s)
                    for e in row
                ]
                for row in plant_keys["elements"]
            ]
        )
    c = controller.kp + controller.ki / s + controller.kd * s / (1 + controller.filter_time * s)
    return peaks_of(plant, c)


def peaks_of(plant, feedback):
    sensitivity = np.linalg.inv(np.eye(plant.shape[1]) + plant @ feedback)
    closed = {"S": sensitivity, "T": plant @ feedback @ sensitivity, "Q": feedback @ sensitivity}
    return {name: np.linalg.norm(value, 2, axis=(1, 2)).max() for name, value in closed.items()}
