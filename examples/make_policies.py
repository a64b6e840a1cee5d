"""Write two invented tables of motor insurance for docs/tutorial.md, as untidy as real exports.

policies.csv has the claims that each policy made, and new_policies.csv has none yet.
"""

import csv
from datetime import date, timedelta

import numpy as np

# What each adds to the logarithm of the claims in a year. Colour and the start have no effect.
REGIONS = {"city": 0.4, "coast": 0.1, "hills": -0.2, "plains": 0.0}
USES = {"business": 0.3, "commute": 0.0, "leisure": -0.25}
COLOURS = ["black", "blue", "green", "red", "silver", "white"]
PER_LOG_DOLLAR, GARAGE = 0.25, -0.3

rng = np.random.default_rng(0)


def risk_of_age(age):
    """The young claim most, and the old more than those between."""
    return 1.2 * np.exp((18 - age) / 7) + 0.5 * np.exp((age - 80) / 10)


def draw_policy(number):
    region, use = rng.choice(list(REGIONS)), rng.choice(list(USES))
    age, value = rng.integers(18, 80), round(rng.lognormal(9.8, 0.5), -1)
    has_garage, years = rng.random() < 0.4, round(rng.uniform(0.1, 1), 2)
    risk = REGIONS[region] + USES[use] + risk_of_age(age) + PER_LOG_DOLLAR * np.log(value)
    start = date(2023, 1, 1) + timedelta(days=int(rng.integers(730)))
    return {
        "policy": f"P-{number:06}",
        "start": start.strftime("%d/%m/%Y"),
        "region": region,
        "use": use,
        "colour": rng.choice(COLOURS),
        "garage": rng.choice(["yes", "yes", "YES"] if has_garage else ["no", "no", "No"]),
        "driver_age": age if rng.random() > 0.03 else rng.choice(["", "NA"]),
        "car_value": f"${value:,.2f}",
        "years": years,
        "claims": rng.poisson(years * np.exp(risk + GARAGE * has_garage - 3.8)),
    }


def write(name, policies, leave_out=None):
    columns = [column for column in policies[0] if column != leave_out]
    with open(name, "w", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(policies)
    print(f"wrote {name}")


policies = [draw_policy(number) for number in range(1, 20_006)]
write("policies.csv", policies[:-5])
write("new_policies.csv", policies[-5:], leave_out="claims")
