"""A model of your own, as a Python function: an exponential-mean wage equation on Mroz's data.

wage = exp(constant + schooling * educ + experience * exper + curvature * exper^2 / 100) * error, where
schooling is endogenous and the error has mean one given the instruments.
"""

import autograd.numpy as np  # NumPy with derivatives; plain NumPy works too, with a warning

import gmmsplit as gs


def residual(theta, data):
    constant, schooling, experience, curvature = theta
    index = constant + schooling * data["educ"] + experience * data["exper"] + curvature * data["exper"] ** 2 / 100
    return data["wage"] * np.exp(-index) - 1


def wage_model(**options):
    return gs.GMM(
        residual,
        gs.datasets.load("mroz"),  # women without a wage are dropped, and counted
        params={
            "constant": (-1.5, 2),
            "schooling": (-0.1, 0.25),
            "experience": (-0.05, 0.1),
            "curvature": (-0.2, 0.1),
        },
        instruments=["1", "exper", "exper^2", "fatheduc", "motheduc", "huseduc"],
        split=gs.Split.random(),  # a cross-section has no order to respect
        **options,
    )


def main():
    model = wage_model()
    print(model.fit("cue"), end="\n\n")
    # These assume nothing about how well the other three parameters are identified.
    print(model.test({"schooling": 0}, method="k"), end="\n\n")
    print(model.summary(["s", "k", "split"], params=["schooling"]))


if __name__ == "__main__":
    main()
