"""The settings of the paper's studies, and the figures that it prints for them.

From Brennan, Mirrokni and Pouget-Abadie, "Cluster Randomized Designs for One-Sided Bipartite
Experiments". The figures are only shown beside ours; no result is computed from them.
"""

from __future__ import annotations

SETTINGS = {
    "block-model": (0.0, 0.005, 0.05, 0.5),  # p, the chance of an edge across classes
    "pure-exposure": (0.1, 0.3, 0.5),  # Δ
    "power-law": (100.0, 0.1),  # p: strong and weak latent structure
}

# study -> measure -> design -> a figure for each setting, relative to the true effect
_FIGURES: dict[str, dict[str, dict[str, tuple[float, ...]]]] = {
    "block-model": {
        "bias": {
            "leak": (0.02, 3.9, 11.54, 12.98),
            "dose-variance": (0.01, 3.84, 11.49, 12.91),
            "direct": (0.01, 9.1, 12.68, 12.95),
            "exposure-design": (0.33, 4.06, 11.9, 13.0),
            "unit": (12.44, 12.55, 12.76, 12.95),
            "true": (0.01, 3.88, 11.58, 12.96),
        },
        "sd": {
            "leak": (0.23, 0.26, 0.28, 0.42),
            "dose-variance": (0.28, 0.28, 0.31, 0.37),
            "direct": (0.26, 0.69, 0.37, 0.35),
            "exposure-design": (0.37, 0.33, 0.33, 0.41),
            "unit": (0.39, 0.45, 0.38, 0.41),
            "true": (0.31, 0.23, 0.28, 0.29),
        },
        "rmse": {
            "leak": (0.23, 3.84, 11.54, 12.99),
            "dose-variance": (0.28, 3.86, 11.49, 12.92),
            "direct": (0.26, 9.26, 12.69, 12.95),
            "exposure-design": (0.53, 4.06, 11.9, 13.0),
            "unit": (12.43, 12.55, 12.77, 12.96),
            "true": (0.31, 3.86, 11.58, 12.96),
        },
    },
    "pure-exposure": {
        "bias": {
            "leak": (1.0, 0.457, 0.001),
            "dose-variance": (1.002, 0.46, 0.0),
            "direct": (0.997, 0.95, 0.6),
            "exposure-design": (1.001, 0.509, 0.009),
            "unit": (0.998, 1.0, 0.998),
            "true": (1.001, 0.458, 0.001),
        },
        "sd": {
            "leak": (0.02, 0.024, 0.001),
            "dose-variance": (0.02, 0.021, 0.001),
            "direct": (0.026, 0.038, 0.097),
            "exposure-design": (0.02, 0.025, 0.005),
            "unit": (0.019, 0.019, 0.017),
            "true": (0.021, 0.024, 0.001),
        },
        "rmse": {
            "leak": (1.0, 0.458, 0.001),
            "dose-variance": (1.002, 0.461, 0.001),
            "direct": (0.997, 0.95, 0.608),
            "exposure-design": (1.001, 0.509, 0.011),
            "unit": (0.998, 1.0, 0.998),
            "true": (1.001, 0.459, 0.001),
        },
    },
    "power-law": {
        "bias": {
            "leak": (1.9, 3.5),
            "dose-variance": (2.0, 3.7),
            "direct": (1.8, 3.3),
            "unit": (4.9, 5.4),
            "true": (2.9, 5.2),
        },
    },
}

# Δ -> the relative RMSE under pure-exposure outcomes
DIM_RMSE = {0.1: 1.001, 0.3: 0.459, 0.5: 0.001}
IPS_RMSE = {0.1: 0.429, 0.3: 0.043, 0.5: 0.032}
# Δ -> p -> the relative standard deviation of IPS under linear outcomes
_IPS_SD = {
    0.1: {0.0: 0.70, 0.005: 9.88, 0.05: 390.63, 0.5: 508.78},
    0.3: {0.0: 0.70, 0.005: 9.5, 0.05: 13.90, 0.5: 16.54},
    0.5: {0.0: 0.70, 0.005: 0.71, 0.05: 3.70, 0.5: 4.31},
}


def figures(study: str, setting: float, design: str) -> dict[str, float]:
    """The paper's figures for one row, each also as a ratio to the bias of unit-level designs."""
    tables = _FIGURES.get(study, {})
    values = {name: tables[name][design][SETTINGS[study].index(setting)] for name in tables}
    return _with_ratios(values, study, setting)


def ips(p: float, delta: float) -> dict[str, float]:
    """The same for IPS on the block model with linear outcomes."""
    return _with_ratios({"formula_sd": _IPS_SD[delta][p]}, "block-model", p)


def _with_ratios(values: dict[str, float], study: str, setting: float) -> dict[str, float]:
    return values | {
        f"{name}_ratio": value / _FIGURES[study]["bias"]["unit"][SETTINGS[study].index(setting)]
        for name, value in values.items()
    }
