import pytest


@pytest.fixture
def design_summary():
    return {
        "units": 4000,
        "items": 900,
        "edges": 52000,
        "clusters": 8,
        "smallest": 478,
        "largest": 522,
        "sizes": [522, 478, 500, 510, 490, 505, 495, 500],
        "leak": 0.412,
        "leak_random_clusters": 0.831,
        "leak_unit_randomized": 0.95,
        "leak_histogram": {
            "edges": [0, 0.25, 0.5, 0.75, 1],
            "counts": [900, 1900, 900, 300],
        },
        "holdout": {
            "leak": 0.5,
            "leak_random_clusters": 0.82,
            "leak_unit_randomized": 0.94,
        },
        "arms": {
            "control": {"clusters": 4, "units": 2010},
            "treatment": {"clusters": 4, "units": 1990},
        },
        "left_out": {"blank_unit": 1200, "blank_item": 0},
        "warnings": ["1,200 rows have no unit and were left out."],
        "settings": {"seed": 0, "unit": "customer", "weight": None},
    }
